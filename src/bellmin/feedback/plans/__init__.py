"""Optimal trajectories: the grid finds the right basin, and an optimiser the digits."""
