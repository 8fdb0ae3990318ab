"""The solution file and the checkpoint, with every key spelled out."""
