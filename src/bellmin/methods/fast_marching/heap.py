"""A binary heap of vertices by value, which knows where each one is."""

from typing import NamedTuple

import numpy as np

from bellmin._jit import inline, wide
from bellmin.model.arrays import Array

UNSEEN, SETTLED = 0, -1  # in `slots`


class Heap(NamedTuple):
    """Entries count from 1. Entry 0 of `vertices` is how many there are."""

    keys: Array
    vertices: Array
    slots: Array  # for each vertex


def empty_heap(vertices: int) -> Heap:
    keys, listed = np.empty(vertices + 2), np.empty(vertices + 2, np.int32)
    keys[0], listed[0] = -np.inf, 0
    return Heap(keys, listed, np.zeros(vertices, np.int32))


@inline
def _sift_up(heap: Heap, slot: int, vertex: int, key: float) -> None:
    keys, vertices, slots = heap
    while keys[slot >> 1] > key:
        parent = vertices[slot >> 1]
        keys[slot], vertices[slot], slots[parent] = keys[slot >> 1], parent, slot
        slot >>= 1
    keys[slot], vertices[slot], slots[vertex] = key, vertex, slot


@inline
def offer(heap: Heap, vertex: int, key: float) -> None:
    """Add a vertex that is not settled, or lower its key."""
    slot = wide(heap.slots[vertex])
    if key < (heap.keys[slot] if slot != UNSEEN else np.inf):
        if slot == UNSEEN:
            slot = heap.vertices[0] + 1
            heap.vertices[0] = slot
        _sift_up(heap, slot, vertex, key)


@inline
def take_least(heap: Heap) -> tuple[int, float]:
    """The hole sinks to a leaf with no test that could be mispredicted, and the last fills it."""
    keys, vertices, slots = heap
    least, key, last, hole = wide(vertices[1]), keys[1], wide(vertices[0]), 1
    while 2 * hole < last:
        child = 2 * hole + (keys[2 * hole + 1] < keys[2 * hole])
        lifted = vertices[child]
        keys[hole], vertices[hole], slots[lifted] = keys[child], lifted, hole
        hole = child
    if hole != last:
        _sift_up(heap, hole, vertices[last], keys[last])
    vertices[0], slots[least] = last - 1, SETTLED
    return least, key
