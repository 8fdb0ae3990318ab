"""A team of threads for kernels that release the GIL. Each solve has its own."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team:
    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1, "bellmin") if size > 1 else None

    def map(self, work: Callable[[Item, int], Result], items: Sequence[Item]) -> list[Result]:
        """work(item, thread) for every item, in order. The caller is thread 0, and hears Ctrl-C."""
        if self._pool is None or len(items) < 2:
            return [work(item, 0) for item in items]
        results: list[Any] = [None] * len(items)
        pending = list(enumerate(items))[::-1]

        def drain(thread: int) -> None:
            try:
                while taken := _pop(pending):
                    results[taken[0]] = work(taken[1], thread)
            finally:
                pending.clear()

        helpers = [self._pool.submit(drain, k) for k in range(1, min(self.size, len(items)))]
        try:
            drain(0)
        finally:
            helpers = [helper for helper in helpers if not helper.cancel()]
            wait(helpers)
        for helper in helpers:
            helper.result()
        return results

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()


def _pop(pending: list[Item]) -> Item | None:
    try:
        return pending.pop()
    except IndexError:
        return None


def spans(start: int, stop: int, most: int) -> list[slice]:
    """The range cut evenly into the fewest pieces of at most `most`."""
    count = -((start - stop) // most)
    cuts = [start + (stop - start) * k // count for k in range(count + 1)] if count else []
    return [slice(cuts[k], cuts[k + 1]) for k in range(count)]
