"""Checking that g(x; x0) is a surrogate of f(x)."""
