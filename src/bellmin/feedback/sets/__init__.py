"""A solved `Reachability` in use: both players, the safety filter, and the closed loop."""
