"""The processes that share a grid. One process is the case with no communicator.

Every exchange starts with a `gather`. A rank that fails sends its error into the next one, so the
others raise it too and none waits for ever.
"""

import contextlib
import functools
import pickle
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array

_PIECE = 1 << 18  # A message has at most so many entries, so that rank 0 never holds another slab.


@dataclass
class _Failure:
    error: BaseException


@functools.cache
def _attribute_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _private(comm: Any) -> Any:
    """A duplicate, so that our messages cannot meet the user's.

    It is kept on their communicator and freed with it, since MPI has only a few thousand.
    """
    if comm.Get_attr(_attribute_key()) is None:
        comm.Set_attr(_attribute_key(), comm.Dup())
    return comm.Get_attr(_attribute_key())


class Ranks:
    def __init__(self, comm: Any = None) -> None:
        self.size = 1 if comm is None else comm.Get_size()
        self.rank = 0 if comm is None else comm.Get_rank()
        self.comm: Any = _private(comm) if self.size > 1 else None
        self.bytes_sent = 0
        self._shared: BaseException | None = None

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, on every rank."""
        if self.comm is None:
            return [item]
        items: list[Any] = self.comm.allgather(item)
        for found in items:
            if isinstance(found, _Failure) and not isinstance(item, _Failure):
                self._shared = found.error
                raise found.error
        return items

    def max(self, value: Any) -> Any:
        return value if self.comm is None else np.max(self.gather(value), axis=0)

    def min(self, value: Any) -> Any:
        return value if self.comm is None else np.min(self.gather(value), axis=0)

    def sum(self, value: Any) -> Any:
        return value if self.comm is None else np.sum(self.gather(value), axis=0)

    def any(self, flag: Any) -> bool:
        return any(self.gather(bool(flag)))

    def all(self, flag: Any) -> bool:
        return all(self.gather(bool(flag)))

    def of_first(self, item: Any) -> Any:
        """Rank 0's item, on every rank."""
        return self.gather(item if self.rank == 0 else None)[0]

    def on_this_host(self, item: Any) -> list[Any]:
        """The items of the ranks that run on the same machine as this one."""
        here = socket.gethostname() if self.size > 1 else ""
        return [found for host, found in self.gather((here, item)) if host == here]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error on any rank inside this block is raised on all of them."""
        try:
            yield
        except BaseException as error:
            if self.comm is not None and error is not self._shared:
                self._shared = error
                self.gather(_Failure(_portable(error)))
            raise
        self.gather(None)

    def stream(self, flat: Array) -> Iterator[Array]:
        """On rank 0, every rank's array in turn, in small pieces. The others get no pieces."""
        for owner, length in enumerate(self.gather(len(flat))):
            for start in range(0, length, _PIECE):
                self.gather(None)
                if owner == 0 == self.rank:
                    yield flat[start : start + _PIECE]
                elif owner == self.rank:
                    self.comm.send(flat[start : start + _PIECE], 0)
                elif self.rank == 0:
                    yield self.comm.recv(source=owner)

    def copy_planes(
        self, owned: Array, cuts: Sequence[int], wanted: Sequence[Array], into: Sequence[Array]
    ) -> None:
        """Fill into[k] with global plane wanted[rank][k]. Rank r owns cuts[r] to cuts[r + 1]."""
        self.gather(None)
        first, last, requests = cuts[self.rank], cuts[self.rank + 1], []
        for other, planes in enumerate(wanted):
            for plane in planes:
                if other != self.rank and first <= plane < last:
                    message = owned[plane - first : plane - first + 1]
                    requests.append(self.comm.Isend(message, other))
                    self.bytes_sent += message.nbytes
        for plane, slot in zip(wanted[self.rank], into, strict=True):
            owner = int(np.searchsorted(cuts, plane, side="right")) - 1
            if owner == self.rank:
                slot[...] = owned[plane - first]
            else:
                requests.append(self.comm.Irecv(slot, owner))
        for request in requests:
            request.Wait()


def _portable(error: BaseException) -> BaseException:
    """A copy of an error that other ranks can unpickle."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(type(error)(*error.args)))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    return copy


ALONE = Ranks()
