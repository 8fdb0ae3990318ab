"""Fast marching, with obstacles and targets placed between the nodes.

`causality` says whether it applies and prepares its input, and `passage.settle` runs it.
"""
