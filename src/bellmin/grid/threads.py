"""A team of threads for kernels that release the GIL. Each solve has its own."""

import functools
import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from bellmin._machine import cpu_quota
from bellmin.grid.ranks import Ranks

Item = TypeVar("Item")
Result = TypeVar("Result")
_quota = functools.cache(cpu_quota)


class Team:
    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1, "bellmin") if size > 1 else None

    def map(self, work: Callable[[Item, int], Result], items: Sequence[Item]) -> list[Result]:
        """work(item, thread) for every item, in order. The caller is thread 0, and hears Ctrl-C."""
        if len(items) == 1:
            return [work(items[0], 0)]
        if self._pool is None or not items:
            return [work(item, 0) for item in items]
        results: list[Any] = [None] * len(items)
        # Each thread starts on the same share in every call, which keeps that data in its cache.
        shares = spans(0, len(items), -(-len(items) // self.size))
        queues = [deque(range(share.start, share.stop)) for share in shares]

        def drain(thread: int) -> None:
            try:
                for queue in queues[thread:] + queues[:thread]:
                    while (k := _take(queue, queue is queues[thread])) is not None:
                        results[k] = work(items[k], thread)
            except BaseException:
                for queue in queues:
                    queue.clear()
                raise

        helpers = [self._pool.submit(drain, k) for k in range(1, len(queues))]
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


def _take(queue: deque[int], own: bool) -> int | None:
    try:
        return queue.popleft() if own else queue.pop()
    except IndexError:
        return None


def cores(ranks: Ranks) -> int:
    """This process's share of the cores that it may run on, and of their time."""
    if hasattr(os, "sched_getaffinity"):
        mine = os.sched_getaffinity(0)
    else:
        mine = set(range(os.cpu_count() or 1))
    neighbours = ranks.on_this_host(mine)
    share = len(mine) // sum(bool(mine & others) for others in neighbours)
    return max(1, math.ceil(min(share, _quota() / len(neighbours))))


def spans(start: int, stop: int, most: int) -> list[slice]:
    """The range cut evenly into the fewest pieces of at most `most`."""
    count = -((start - stop) // most)
    cuts = [start + (stop - start) * k // count for k in range(count + 1)] if count else []
    return [slice(cuts[k], cuts[k + 1]) for k in range(count)]
