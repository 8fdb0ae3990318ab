"""One file for each kind of problem: which operators to build, and which methods to run."""
