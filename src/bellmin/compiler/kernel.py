"""A traced formula that can be called on any grid, and runs wherever its arrays live."""

import ctypes
import functools
import math
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler import cuda_source
from bellmin.compiler.devices import library_of, on_gpu, on_host
from bellmin.compiler.llvm_loop import first_word
from bellmin.compiler.machine_code import address_of, widest
from bellmin.compiler.node import Node

Given = Mapping[Any, Any]
NATIVE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 3)
_REMEMBERED = 4  # So many arrays are remembered for each argument, since buffers take turns.
_DOMAINS = 32  # A thread remembers its calls on so many.


class Domain(NamedTuple):
    """The counts along the axes, and a bit for each axis that wraps."""

    shape: tuple[int, ...]
    wraps: int = 0
    samples: tuple[int, ...] = ()


class Call(NamedTuple):
    """A call whose arguments are settled, for a `Queue`. It may be made many times."""

    launch: Callable[[], None] | None  # on a GPU
    pieces: list[list[int]]  # on the CPU: for each thread's range of nodes, as `queue` has them
    work: int  # its nodes times its steps
    kept: Any  # what must not be freed meanwhile


class Kernel:
    """It keeps no array alive, and any number of threads may call it."""

    def __init__(
        self,
        formula: Callable[[Node], None],
        dimension: int,
        *,
        single: bool = False,
        exact: bool = False,
    ) -> None:
        formula(node := Node(dimension, single))
        self.plan, self._names = node.plan(exact)
        # Each array that is used, with the axes whose counts its length must cover.
        self._extents = {
            (entry.argument, () if self.plan.arguments[entry.argument].is_local else entry.axes)
            for entry in self.plan.entries
        } | {
            (step[2], (dimension - 1,) * step[3])
            for step in self.plan.steps.values()
            if step[0] == "fetch"
        }
        self.used = sorted({k for k, _ in self._extents})
        self._threads, self._widest = threading.local(), widest(self.plan)
        self._functions: dict[int, Any] = {}
        places = [(self._names[k], k, first_word(self.plan, k)) for k in self.used]
        self._scalars = [(name, word) for name, k, word in places if not self._is_array(k)]
        self._arrays = [each for each in places if self._is_array(each[1])]

    def _is_array(self, k: int) -> bool:
        return bool(self.plan.arguments[k].dtype)

    def __call__(self, domain: Domain, given: Given, span: slice | None = None) -> float:
        """Run over a range of nodes, or all. It runs on the GPU if any array is there."""
        span = span or slice(0, math.prod(domain.shape))
        if span.start >= span.stop:
            return 0.0
        words = self.bound(domain, given)
        return self.launch(domain, given, span) if words is None else self.run(words, span)

    def run(self, words: "Words", span: slice) -> float:
        """Run on the CPU. Other threads may share the words, while their owner makes no call."""
        return self._function_for(words, span)[0](words.address, span.start, span.stop)

    def prepared(self, domain: Domain, given: Given, spans: Sequence[slice]) -> Call:
        """A call over ranges that follow one another."""
        whole = slice(spans[0].start, spans[-1].stop)
        if (words := self.bound(domain, given)) is None:
            arguments = self._for_a_launch(domain, given, whole, np.uint64(0))
            return Call(functools.partial(self._raw_kernel, *arguments), [], 0, given)
        own = np.array(words.words)
        pieces = [
            [self._function_for(words, s)[1], own.ctypes.data, s.start, s.stop, 0] for s in spans
        ]
        return Call(None, pieces, self.work(domain, whole), (own, given))

    def work(self, domain: Domain, span: slice) -> int:
        return (span.stop - span.start) * len(self.plan.steps) * math.prod(domain.samples)

    def _function_for(self, words: "Words", span: slice) -> tuple[Any, int]:
        """It and its address, with as many lanes as the shortest segment allows."""
        first, last, line, lanes = span.start, span.stop, words.line, self._widest
        if first < 0 or last > words.size or not 0 < last - first <= words.room:
            raise ValueError("a kernel's arrays do not cover its nodes")
        if (shortest := min(last - first, line - first % line, (last - 1) % line + 1)) < lanes:
            lanes = 1 << (int(shortest).bit_length() - 1) if self.plan.dimension > 1 else 1
        if lanes not in self._functions:
            self._functions[lanes] = NATIVE(address := address_of(self.plan, lanes)), address
        return self._functions[lanes]

    def bound(self, domain: Domain, given: Given) -> "Words | None":
        """This thread's words for a call on the CPU; or None, if an array is on the GPU.

        Checking an array and finding its address take a microsecond, so those of recent calls
        are remembered.
        """
        recent: dict[Any, Words] = vars(self._threads)
        if (words := recent.get(domain)) is None:
            if len(recent) > _DOMAINS:
                recent.clear()
            words = recent[domain] = Words(self, domain)
        known, numbers = words.known, words.numbers
        for name, k, word in self._arrays:
            if known[k]() is not (array := given[name]):
                if not isinstance(array, np.ndarray):
                    return None
                words.take(k, word, array, self._checked)
        for name, word in self._scalars:
            numbers[word] = given[name]
        return words

    def needs(self, domain: Domain) -> dict[int, int]:
        """The entries that each row of an array must have. The call checks a local one's."""
        counts, found = domain.shape + domain.samples, dict.fromkeys(self.used, 1)
        wraps = [count for i, count in enumerate(domain.shape) if domain.wraps >> i & 1]
        if len(domain.shape) != self.plan.dimension or min(counts) < 1 or min(wraps, default=3) < 3:
            raise ValueError(f"a kernel cannot run on {domain}")
        for k, axes in self._extents:
            found[k] = max(found[k], math.prod([counts[axis] for axis in axes]))
        return found

    def _checked(self, k: int, array: Any, least: int) -> int:
        """The entries of a row. Compiled code trusts its arguments, so none goes unchecked."""
        dtype, _, is_written, rows = self.plan.arguments[k]
        if rows:  # A flat array is then a column.
            length = array.shape[1] if array.ndim == 2 else 1
            fits = array.ndim in (1, 2) and len(array) >= rows
            fits = fits and (length == 1 or array.strides[1] == array.itemsize)
        else:
            fits, length = array.flags.c_contiguous, array.size
        is_locked = is_written and not getattr(array.flags, "writeable", True)
        if not fits or array.dtype != dtype or length < least or is_locked:
            raise ValueError(
                f"{self._names[k]} does not fit its kernel: {array.dtype}{array.shape}"
            )
        return int(length)

    @functools.cached_property
    def source(self) -> str:
        return cuda_source.source_of(self.plan, self.used)

    @functools.cached_property
    def _raw_kernel(self) -> Any:
        options = cuda_source.options_for(self.plan)
        return library_of("cuda").RawKernel(self.source, cuda_source.NAME, options)

    @functools.lru_cache(16)  # noqa: B019 (kernels live as long as the process)
    def _for_the_gpu(self, domain: Domain) -> tuple[list[Any], dict[int, int]]:
        counts = domain.shape + domain.samples[: self.plan.sample_axes]
        return [*map(np.int32, (*counts, domain.wraps))], self.needs(domain)

    def launch(self, domain: Domain, given: Given, span: slice) -> float:
        """Run on the GPU. Unless it reports, this returns at once, and the GPU works on."""
        reports = self.plan.greatest is not None
        greatest = library_of("cuda").zeros(1, np.uint64) if reports else np.uint64(0)
        self._raw_kernel(*self._for_a_launch(domain, given, span, greatest))
        return float(on_host(greatest).view(np.float64)[0]) if reports else 0.0

    def _for_a_launch(self, domain: Domain, given: Given, span: slice, greatest: Any) -> Any:
        (counts, needs), first, last = self._for_the_gpu(domain), span.start, span.stop
        if first < 0 or last > min(math.prod(domain.shape), cuda_source.MOST_NODES):
            raise ValueError("a kernel's arrays do not cover its nodes")
        arguments = [np.int32(first), np.int32(last), *counts, greatest]
        for k in self.used:
            (dtype, is_local, is_written, rows), value = (
                self.plan.arguments[k],
                given[self._names[k]],
            )
            if not dtype:
                arguments.append(np.float64(value))
                continue
            assert not (is_written and isinstance(value, np.ndarray)), "a result must be there too"
            array = on_gpu(value)
            length = self._checked(k, array, last - first if is_local else needs[k])
            arguments += array, np.int64(array.strides[0] // array.itemsize if rows else length)
        blocks = -(-(last - first) // cuda_source.THREADS)
        return (blocks,), (cuda_source.THREADS,), tuple(arguments)


def _nothing() -> object:
    return _nothing


class Words:
    """What a call on the CPU passes, as `llvm_loop` reads it."""

    def __init__(self, kernel: Kernel, domain: Domain) -> None:
        self._plan = plan = kernel.plan
        self.needs, self.size, self.line = (
            kernel.needs(domain),
            math.prod(domain.shape),
            domain.shape[-1],
        )
        self.words = (ctypes.c_int64 * first_word(plan, len(plan.arguments)))(
            *domain.shape, *domain.samples[: plan.sample_axes], domain.wraps
        )
        self.address = ctypes.addressof(self.words)
        self.numbers = (ctypes.c_double * len(self.words)).from_buffer(self.words)
        self.known: list[Callable[[], Any]] = [_nothing] * len(plan.arguments)
        self.room = self.size  # the most nodes that the local arrays hold
        self._rooms: dict[int, int] = {}
        self._seen: dict[tuple[int, int], Any] = {}

    def take(self, k: int, word: int, array: Any, checked: Callable[..., int]) -> None:
        _, is_local, _, rows = self._plan.arguments[k]
        if (seen := self._seen.get((k, id(array)))) is None or seen[0]() is not array:
            if len(self._seen) > _REMEMBERED * len(self.known):
                self._seen.clear()
            length = checked(k, array, self.needs[k])
            seen = (
                weakref.ref(array),
                array.ctypes.data,
                array.strides[0] if rows else length,
                length,
            )
            self._seen[k, id(array)] = seen
        self.known[k], self.words[word], self.words[word + 1], length = seen
        if is_local:
            self._rooms[k] = length
            self.room = min(self._rooms.values())
