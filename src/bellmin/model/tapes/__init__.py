"""Functions as data: a tape of operations, how one is recorded, and how it is run."""
