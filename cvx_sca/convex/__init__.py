"""Compiling, solving and certifying convex programs, and the convex sets of the users."""
