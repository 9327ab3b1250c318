"""Smooth programs over cones, in plain arrays: an interior-point method, and Newton's on the KKT system."""
