"""What a solve settles before it starts, and how it reports: grids, memory and progress."""
