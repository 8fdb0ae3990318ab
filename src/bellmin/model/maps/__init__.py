"""Data as a function, and the files that it comes from."""
