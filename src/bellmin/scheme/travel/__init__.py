"""Travel at a speed that depends on the place: its cost, and its regions between nodes."""
