"""Each method takes an operator and an array, and returns an array with a record."""
