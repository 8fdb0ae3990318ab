"""Linear solvers. They see only a Markov chain."""
