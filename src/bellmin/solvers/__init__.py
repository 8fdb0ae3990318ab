"""The outer iterations, from a problem to a solution."""
