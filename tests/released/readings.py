"""What a solution reads as, through every public door that gives numbers."""

import numpy as np

import bellmin as bm

TIMES = (0, 0.4)


def readings(solution, x):
    """Name -> an array for each of `TIMES`."""
    doors = ["value", "control", "gradient", "error", "trusted"]
    doors += ["disturbance"] * bool(solution.disturbance_names)
    doors += ["wins"] * isinstance(solution, bm.SetSolution)
    doors += ["stops"] * bool(getattr(solution.problem, "stopping_cost", None))
    return {door: np.array([getattr(solution, door)(x, t) for t in TIMES]) for door in doors}
