"""Laws that stand in for the full one on a small chip, and what they lose."""
