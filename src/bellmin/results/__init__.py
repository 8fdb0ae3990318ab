"""The solution, its controller, simulation and the solution file."""
