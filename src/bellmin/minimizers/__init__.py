"""The local problem at one state: one file an algorithm."""
