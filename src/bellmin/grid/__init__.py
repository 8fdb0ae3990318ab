"""Nodes, stretched axes, slabs, ranks, threads, and interpolation between grids."""
