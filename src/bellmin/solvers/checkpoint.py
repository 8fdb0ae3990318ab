"""Checkpoints: the state of the finest grid reached so far.

The file is a line of magic, a line of JSON, and then the arrays that the JSON lists, raw and
little-endian, over the whole grid. So it does not depend on the number of ranks. On resuming, the
coarser grids are solved again, which is cheap and gives the same result, and the stored stage
takes up where it stopped.
"""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.files import check_writable, replacing
from bellmin.model.signature import same_problem, signature
from bellmin.scheme.ranks import Ranks
from bellmin.solvers.iteration import State
from bellmin.solvers.level import Level, Setup
from bellmin.solvers.safeguard import Safeguard

MAGIC, VERSION = b"bellmin checkpoint\n", 1
SECONDS_BETWEEN = 1.0
_SHARE_OF_TIME = 0.05


class Checkpoint:
    def __init__(self, setup: Setup, ranks: Ranks) -> None:
        self._path, self._ranks, self._tol = setup.options.checkpoint, ranks, setup.options.tol
        self._stored: dict[str, Any] | None = None
        self._due, self._complained = time.perf_counter() + SECONDS_BETWEEN, False
        if self._path is None:
            return
        keys = "nodes", "accuracy", "order", "method", "minimizer", "step", "edges"
        self._options = {key: repr(getattr(setup.options, key)) for key in keys}
        self._signature = signature(setup.functions)
        self._path = check_writable(self._path)
        if ranks.of_first(self._path.exists() and self._path.stat().st_size > 0):
            self._stored = self._read_header()

    def _read_header(self) -> dict[str, Any]:
        assert self._path is not None
        remedy = "Delete it, or give another checkpoint path."
        with open(self._path, "rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise ProblemError(f"{self._path} is not a bellmin checkpoint. {remedy}")
            line = file.readline()
        try:
            header: dict[str, Any] = json.loads(line)
            header["offset"] = len(MAGIC) + len(line)
            if header["version"] > VERSION:
                raise ProblemError(f"{self._path} is from a newer bellmin; upgrade to resume it.")
            sizes = [
                np.dtype(kind).itemsize * math.prod(shape) for _, kind, shape in header["arrays"]
            ]
            whole = self._path.stat().st_size == header["offset"] + sum(sizes)
        except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError):
            whole = False
        if not whole:
            raise ProblemError(f"The checkpoint {self._path} is truncated or damaged. {remedy}")
        if not same_problem(header["signature"], self._signature):
            raise ProblemError(f"The checkpoint {self._path} is of another problem. {remedy}")
        for key, value in header["options"].items():
            if value != self._options[key]:
                raise ProblemError(
                    f"The checkpoint {self._path} is of another solve, with {key} = {value}. "
                    + remedy
                )
        return header

    @contextlib.contextmanager
    def stage(
        self, name: str, level: Level, state: State, arrays: dict[str, Array]
    ) -> Iterator[Callable[[], None]]:
        """Restore this stage if it is the stored one. Yields a function to call between steps."""
        arrays, grid = {**arrays, "kinds": level.kinds}, level.grid
        if self._stored and self._stored["stage"] == [name, list(grid.nodes)]:
            self._restore(level, state, arrays)
        elif self._stored and math.prod(self._stored["stage"][1]) < grid.total:
            self._stored = None  # a coarse grid that this number of ranks does not visit
        # Never replace a later stage by an earlier one, nor write a grid that is not shared.
        active = (
            self._path is not None and self._stored is None and grid.ranks.size == self._ranks.size
        )

        def offer() -> None:
            if active and self._ranks.of_first(time.perf_counter() > self._due):
                self._write(name, level, state, arrays)

        yield offer
        if active:
            self._write(name, level, state, arrays)

    def _restore(self, level: Level, state: State, arrays: dict[str, Array]) -> None:
        assert self._stored is not None and self._path is not None
        header, self._stored, grid = self._stored, None, level.grid
        offset, places = header["offset"], []
        for name, kind, shape in header["arrays"]:
            nodal = shape[-1] == grid.total
            if tuple(shape[:-1]) != arrays[name].shape[:-1]:
                return  # stored with another number of time slices: start this grid afresh
            places.append((arrays[name], np.dtype(kind), offset, nodal))
            offset += np.dtype(kind).itemsize * math.prod(shape)
        with open(self._path, "rb") as file:
            for array, kind, start, nodal in places:
                planes, width = (grid.planes, grid.plane_size) if nodal else ([0], array.shape[-1])
                for k, row in enumerate(
                    array.reshape(-1, len(planes), width) if array.size else []
                ):
                    for plane, room in zip(planes, row, strict=True):
                        file.seek(start + kind.itemsize * (k * grid.total + int(plane) * width))
                        room[:] = np.frombuffer(file.read(kind.itemsize * width), kind)
        vars(state).update(header["state"], safeguard=Safeguard(**header["state"]["safeguard"]))
        if header["tol"] != self._tol:
            state.settled, state.tolerance = False, math.inf

    def _write(self, name: str, level: Level, state: State, arrays: dict[str, Array]) -> None:
        assert self._path is not None
        grid, began = level.grid, time.perf_counter()
        nodal = {key: array.shape[-1] == grid.size for key, array in arrays.items()}
        header = {
            "version": VERSION,
            "signature": self._signature,
            "options": self._options,
            "tol": self._tol,
            "stage": [name, grid.nodes],
            "state": asdict(state),
            "arrays": [
                [
                    key,
                    a.dtype.newbyteorder("<").str,
                    [*a.shape[:-1], grid.total if nodal[key] else a.shape[-1]],
                ]
                for key, a in arrays.items()
            ],
        }

        def pieces() -> Iterator[Array]:
            for key, array in arrays.items():
                for row in np.atleast_2d(array):
                    yield from grid.ranks.stream(row[grid.own]) if nodal[key] else [row]

        stream = pieces()
        try:
            if self._ranks.rank == 0:
                with replacing(self._path) as partial, open(partial, "wb") as file:
                    file.write(
                        MAGIC + json.dumps(header, default=lambda n: n.item()).encode() + b"\n"
                    )
                    for piece in stream:
                        file.write(piece.astype(piece.dtype.newbyteorder("<"), copy=False).data)
        except (OSError, ProblemError) as error:
            if not self._complained:
                warn(f"The checkpoint was not updated, and the solve goes on: {error}", UserWarning)
            self._complained = True
        for _ in stream:  # the other ranks send their slabs whether or not they are written
            pass
        now = time.perf_counter()
        self._due = now + max(SECONDS_BETWEEN, (now - began) / _SHARE_OF_TIME)
