"""Checking an iteration x ← update(x)."""
