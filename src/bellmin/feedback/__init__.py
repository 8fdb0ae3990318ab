"""A solved problem as frozen arrays, read between nodes; the controller; rollouts."""
