"""Checkpoints: the state of the finest grid reached so far.

The file is a line of magic, a line of JSON, and then the arrays that the JSON lists, raw and
little-endian, over the whole grid. So it does not depend on the number of ranks. On resuming, the
coarser grids are solved again, which is cheap and gives the same result, and the stored one takes
up where it stopped. `states` has the keys of what is stored, in each version.
"""

import json
import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.methods.records import State
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.files import check_writable, replacing
from bellmin.storage.header import Header
from bellmin.storage.identity import Identity, identity, is_of
from bellmin.storage.signature import plain_data
from bellmin.storage.states import VERSION, options_entry, state_entry, stored_state

MAGIC = b"bellmin checkpoint\n"
SECONDS_BETWEEN, SHARE_OF_TIME = 1.0, 0.05  # the least between two writes; the most spent on them
_REMEDY = "Delete it, or give another checkpoint path."


class Checkpoint:
    def __init__(self, path: Path, task: Task, ranks: Ranks) -> None:
        self._path, self._task, self._ranks = check_writable(path), task, ranks
        self._options = options_entry(task.options)
        self._identity: Identity = {}
        self._due, self._complained = time.perf_counter() + SECONDS_BETWEEN, False
        exists = ranks.of_first(self._path.exists() and self._path.stat().st_size > 0)
        self._waiting = self._read_header() if exists else None  # until its grid comes

    def stored(self, grid: Grid) -> State | None:
        """The stored state, if it is of this grid."""
        header = self._waiting
        if header is None or math.prod(header["stage"][1]) > grid.total:
            return None
        self._waiting = None
        if header["stage"][1] != list(grid.nodes):
            return None
        try:
            return stored_state(header, dict(self._read_arrays(header, grid)), self._task)
        except (KeyError, TypeError, ValueError):
            raise self._damaged() from None

    def offer(self, grid: Grid, state: State, last: bool) -> None:
        # Never replace a finer grid by a coarser one, nor write a grid that is not shared.
        if self._waiting is not None or grid.ranks.size != self._ranks.size:
            return
        if last or self._ranks.of_first(time.perf_counter() > self._due):
            began = time.perf_counter()
            self._write(grid, state)
            now = time.perf_counter()
            self._due = now + max(SECONDS_BETWEEN, (now - began) / SHARE_OF_TIME)

    def _damaged(self) -> ProblemError:
        return ProblemError(f"The checkpoint {self._path} is truncated or damaged. {_REMEDY}")

    def _read_header(self) -> Header:
        with open(self._path, "rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise ProblemError(f"{self._path} is not a bellmin checkpoint. {_REMEDY}")
            line = file.readline()
        try:
            header: Header = json.loads(line)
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
            raise self._damaged()
        if not self._is_of_this_problem(header):
            raise ProblemError(f"The checkpoint {self._path} is of another problem. {_REMEDY}")
        for key, value in ({"focus": "{}"} | header["options"]).items():
            if value != self._options[key]:
                raise ProblemError(
                    f"The checkpoint {self._path} is of another solve, with {key} = {value}. "
                    + _REMEDY
                )
        return header

    def _is_of_this_problem(self, header: Header) -> bool:
        try:
            stored, own = header["signature"], list(self._task.options.nodes or header["stage"][1])
            if stored.get("nodes", own) != own:  # the options differ, which is said next
                return stored["plain"] == plain_data(self._task.problem) and (
                    header["options"]["nodes"] != self._options["nodes"]
                )
            return is_of(stored, self._task.functions, self._ranks)
        except ProblemError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError):
            raise self._damaged() from None

    def _read_arrays(self, header: Header, grid: Grid) -> Iterator[tuple[str, Array]]:
        """Each nodal array, over this rank's slab; one that was not used is empty."""
        offset, width = header["offset"], grid.plane_size
        with open(self._path, "rb") as file:
            for name, code, shape in header["arrays"]:
                kind, nodal = np.dtype(code), shape[-1] == grid.total
                array = np.empty((*shape[:-1], grid.size * nodal), kind.newbyteorder("="))
                for k, row in enumerate(
                    array.reshape(-1, len(grid.planes), width) if nodal else []
                ):
                    for plane, slot in zip(grid.planes, row, strict=True):
                        file.seek(offset + kind.itemsize * (k * grid.total + int(plane) * width))
                        slot[:] = np.frombuffer(file.read(kind.itemsize * width), kind)
                offset += kind.itemsize * math.prod(shape)
                yield name, array

    def _write(self, grid: Grid, state: State) -> None:
        stage, numbers, arrays = state_entry(state)
        nodes = list(self._task.options.nodes or grid.nodes)
        if self._identity.get("nodes") != nodes:
            self._identity = identity(self._task.functions, nodes, self._ranks)
        header = {
            "version": VERSION,
            "signature": self._identity,
            "options": self._options,
            "tol": self._task.options.tol,
            "stage": [stage, grid.nodes],
            "state": numbers,
            "arrays": [
                [key, a.dtype.newbyteorder("<").str, [*a.shape[:-1], grid.total * bool(a.size)]]
                for key, a in arrays.items()
            ],
        }
        rows = [row for array in arrays.values() if array.size for row in np.atleast_2d(array)]
        stream = (piece for row in rows for piece in grid.ranks.stream(row[grid.own]))
        try:
            if self._ranks.rank == 0:
                with replacing(self._path) as partial, open(partial, "wb") as file:
                    file.write(MAGIC + json.dumps(header).encode() + b"\n")
                    for piece in stream:
                        file.write(piece.astype(piece.dtype.newbyteorder("<"), copy=False).data)
        except (OSError, ProblemError) as error:
            if not self._complained:
                warn(f"The checkpoint was not updated, and the solve goes on: {error}", UserWarning)
            self._complained = True
        for _ in stream:  # the other ranks send their slabs whether or not they are written
            pass
