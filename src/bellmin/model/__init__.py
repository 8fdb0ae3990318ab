"""What the user states: the problem, its functions and problem files."""
