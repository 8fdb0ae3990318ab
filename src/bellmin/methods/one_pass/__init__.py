"""Fast marching: each node is settled once, in the order of the values."""
