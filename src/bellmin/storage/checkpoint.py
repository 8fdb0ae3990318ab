"""Checkpoints: the state of the finest grid reached so far.

On resuming, the coarser grids are solved again, which is cheap and gives the same result, and the
stored one takes up where it stopped. `checkpoint_file` has the bytes, and `states` the keys.
"""

import math
import time
from contextlib import AbstractContextManager
from pathlib import Path

from bellmin.formulations.long_steps.choice import resumed
from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.methods.records import State
from bellmin.model.errors import ProblemError, warn
from bellmin.model.files import check_writable
from bellmin.storage.checkpoint_file import REMEDY, read_arrays, read_header, write_checkpoint
from bellmin.storage.damage import as_damage
from bellmin.storage.header import Header
from bellmin.storage.identity import Identity, identity, is_of
from bellmin.storage.signature import plain_data
from bellmin.storage.states import VERSION, options_entry, state_entry, stored_state

SECONDS_BETWEEN = 1.0  # At least so many pass between two writes.
SHARE_OF_TIME = 0.05  # At most this share of a solve's time is spent on them.


class Checkpoint:
    """Its `task` is the given one, under the method that wrote the file."""

    def __init__(self, path: Path, task: Task, ranks: Ranks) -> None:
        self._path, self._ranks = check_writable(path), ranks
        self._identity: Identity = {}
        self._due, self._complained = time.perf_counter() + SECONDS_BETWEEN, False
        header = ranks.of_first(self._read_header() if ranks.rank == 0 else None)
        with self._as_damage():
            self.task = task if header is None else resumed(task, header["options"]["method"])
            self._options = options_entry(self.task.options)
            if header is not None:
                self._check_belongs(header)
        self._waiting: Header | None = header  # until its grid comes
        self._is_unused = header is None

    def is_unused(self) -> bool:
        """Whether it held nothing, as after fast marching, which leaves the file empty."""
        if self._is_unused and self._ranks.rank == 0:
            self._path.touch()
        return self._is_unused

    def stored(self, grid: Grid) -> State | None:
        """The stored state, if it is of this grid."""
        header = self._waiting
        if header is None or math.prod(header["stage"][1]) > grid.total:
            return None
        self._waiting = None
        if header["stage"][1] != list(grid.nodes):
            return None
        with self._as_damage():
            arrays = dict(read_arrays(self._path, header, grid))
            return stored_state(header, arrays, self.task, grid.size)

    def offer(self, grid: Grid, state: State, last: bool) -> None:
        # Never replace a finer grid by a coarser one, nor write a grid that is not shared.
        if self._waiting is not None or grid.ranks.size != self._ranks.size:
            return
        if last or self._ranks.of_first(time.perf_counter() > self._due):
            began = time.perf_counter()
            self._write(grid, state)
            now = time.perf_counter()
            self._due = now + max(SECONDS_BETWEEN, (now - began) / SHARE_OF_TIME)

    def _as_damage(self) -> AbstractContextManager[None]:
        return as_damage(f"The checkpoint {self._path}", REMEDY)

    def _read_header(self) -> Header | None:
        if not self._path.exists() or not self._path.stat().st_size:
            return None
        with self._as_damage():
            return read_header(self._path)

    def _check_belongs(self, header: Header) -> None:
        if not all(type(count) is int and count > 1 for count in header["stage"][1]):
            raise ValueError("it names no grid")
        if not self._is_of_this_problem(header):
            raise ProblemError(f"The checkpoint {self._path} is of another problem. {REMEDY}")
        for key, value in ({"focus": "{}"} | header["options"]).items():
            if value != self._options[key]:
                raise ProblemError(
                    f"The checkpoint {self._path} is of another solve, with {key} = {value}. "
                    + REMEDY
                )

    def _is_of_this_problem(self, header: Header) -> bool:
        stored, own = header["signature"], list(self.task.options.nodes or header["stage"][1])
        if stored.get("nodes", own) != own:  # the options differ, which is said next
            return stored["plain"] == plain_data(self.task.functions.original) and (
                header["options"]["nodes"] != self._options["nodes"]
            )
        if math.prod(own) * 8 > self._path.stat().st_size and not self.task.options.nodes:
            raise ValueError("its grid is larger than the file")
        return is_of(stored, self.task.functions, self._ranks)

    def _write(self, grid: Grid, state: State) -> None:
        stage, numbers, arrays = state_entry(state)
        nodes = list(self.task.options.nodes or grid.nodes)
        if self._identity.get("nodes") != nodes:
            self._identity = identity(self.task.functions, nodes, self._ranks)
        header = {
            "version": VERSION,
            "signature": self._identity,
            "options": self._options,
            "tol": self.task.options.tol,
            "stage": [stage, grid.nodes],
            "state": numbers,
        }
        try:
            write_checkpoint(self._path, grid, header, arrays)
        except (OSError, ProblemError) as error:
            if not self._complained:
                warn(f"The checkpoint was not updated, and the solve goes on: {error}", UserWarning)
            self._complained = True
