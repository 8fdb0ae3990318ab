"""A search of any objective that is a formula: a lattice, and then the steps of a model."""
