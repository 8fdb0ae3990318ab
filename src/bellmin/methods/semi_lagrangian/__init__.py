"""The semi-Lagrangian scheme with long steps. Start at `bellman`, which has its equation."""
