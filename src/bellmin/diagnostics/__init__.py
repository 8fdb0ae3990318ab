"""How far an answer can be believed: its error, its trust, and the doubts about it."""
