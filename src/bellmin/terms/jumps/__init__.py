"""Jumps of the state: where they land, and one term for each way in which they happen."""
