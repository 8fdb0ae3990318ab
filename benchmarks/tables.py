"""Reading a table of 1000 × 1000 numbers, beside NumPy."""

from functools import partial
from pathlib import Path

import numpy as np
from cases import best_time
from sizes import sized

import bellmin as bm


def tables(folder: Path) -> None:
    values, path = (
        np.random.default_rng(0).uniform(0, 1000, sized((1000, 1000))),
        folder / "table.csv",
    )
    print("| numbers | np.loadtxt | Map.read | ratio |\n|---|---|---|---|")
    for name, form in {"19 digits": "%.18e", "6 digits": "%.6g", "integers": "%d"}.items():
        np.savetxt(path, values, form, ",")
        theirs, rows = best_time(partial(np.loadtxt, path, delimiter=","), 3.0)
        ours, found = best_time(partial(bm.Map.read, path), 3.0)
        assert (found.values == rows[::-1].T).all()
        print(f"| {name} | {theirs:.2g} s | {ours:.2g} s | {ours / theirs:.2g} |", flush=True)
    path.unlink()
