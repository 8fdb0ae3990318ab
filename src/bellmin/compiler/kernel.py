"""A traced formula that can be called on any grid, and runs wherever its arrays live."""

import ctypes
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler import binding, cuda_source
from bellmin.compiler.devices import library_of, on_gpu, on_host
from bellmin.compiler.llvm_loop import first_word
from bellmin.compiler.machine_code import address_of, widest
from bellmin.compiler.node import Node
from bellmin.compiler.plan import IN_LINE
from bellmin.model.arrays import Array

Given = Mapping[Any, Any]
NATIVE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 3)
_ON_HOST = {np.ndarray}


class Domain(NamedTuple):
    """The counts along the axes, a bit for each axis that wraps, and the counts of any samples."""

    shape: tuple[int, ...]
    wraps: int = 0
    samples: tuple[int, ...] = ()


class Call(NamedTuple):
    """A call whose arguments are settled, for a `Queue`. It may be made many times."""

    launch: Callable[[], None] | None  # on a GPU
    pieces: list[list[int]]  # on the CPU: for each thread's range of nodes, as `queue` has them
    work: int  # its nodes times its steps
    kept: Any  # what must not be freed meanwhile


class _Fit(NamedTuple):
    """What a kernel asks of its arguments on one domain."""

    size: int
    counts: list[int]  # the domain's words
    lengths: dict[int, int]  # the least of each array's rows; with -1, the nodes of the call
    table: Any  # the same, for `binding`


class Kernel:
    """It keeps no array alive, and any number of threads may call it."""

    def __init__(
        self,
        formula: Callable[[Node], None],
        dimension: int,
        *,
        single: bool = False,
        exact: bool = False,
        quick: bool = False,
    ) -> None:
        formula(node := Node(dimension, single, quick))
        self.plan, self.names = node.plan(exact)
        # Each argument that is used, with the axes whose counts its length must cover.
        self._extents = {(entry.argument, entry.axes) for entry in self.plan.entries}
        fetches = (step for step in self.plan.steps.values() if step[0] == "fetch")
        self._extents |= {(step[2], (dimension - 1,) * (step[3] == IN_LINE)) for step in fetches}
        cells = (step for step in self.plan.steps.values() if step[0] == "cell")
        self._extents |= {(step[1], ()) for step in cells}
        self._used = sorted({k for k, _ in self._extents})
        self._arrays = [k for k in self._used if self.plan.arguments[k].dtype]
        self._scalars = [k for k in self._used if k not in self._arrays]
        self._array_names = [self.names[k] for k in self._arrays]
        self._scalar_names = [self.names[k] for k in self._scalars]
        self._widest, self._fit = widest(self.plan), functools.lru_cache(64)(self._new_fit)
        self._address = functools.cache(functools.partial(address_of, self.plan))

    def __call__(self, domain: Domain, given: Given, span: slice | None = None) -> float:
        """Run over a range of nodes, or all. It runs on the GPU if any array is there."""
        fit, take = self._fit(domain), given.__getitem__
        first, last = (span.start, span.stop) if span else (0, fit.size)
        arrays = tuple(map(take, self._array_names))
        if first >= last:
            return 0.0
        if {*map(type, arrays)} != _ON_HOST and self.is_on_gpu(given):
            return self.launch(domain, given, slice(first, last))
        function = self._function(domain, fit, first, last)
        scalars = tuple(map(float, map(take, self._scalar_names)))
        found = binding.checked_call()(fit.table, arrays, scalars, function, first, last)
        if found != found:
            words = self._words(fit, given, last - first)
            found = NATIVE(function)(words.ctypes.data, first, last)
        return found

    def is_on_gpu(self, given: Given) -> bool:
        return not all(isinstance(given[name], np.ndarray) for name in self._array_names)

    def launch(self, domain: Domain, given: Given, span: slice) -> float:
        """Run on the GPU. Unless it reports, this returns at once, and the GPU works on."""
        reports = self.plan.greatest is not None
        greatest = library_of("cuda").zeros(1, np.uint64) if reports else np.uint64(0)
        self._raw_kernel(*self._for_a_launch(domain, given, span, greatest))
        return float(on_host(greatest).view(np.float64)[0]) if reports else 0.0

    def prepared(self, domain: Domain, given: Given, spans: Sequence[slice]) -> Call:
        """A call over ranges that follow one another. It takes no local array, and no report."""
        assert self.plan.greatest is None and not any(a.is_local for a in self.plan.arguments)
        whole, fit = slice(spans[0].start, spans[-1].stop), self._fit(domain)
        if self.is_on_gpu(given):
            arguments = self._for_a_launch(domain, given, whole, np.uint64(0))
            return Call(functools.partial(self._raw_kernel, *arguments), [], 0, given)
        words = self._words(fit, given, 0)
        ranges = [(span.start, span.stop) for span in spans]
        pieces = [[self._function(domain, fit, *r), words.ctypes.data, *r, 0] for r in ranges]
        return Call(None, pieces, self.work(domain, whole), (words, given))

    def work(self, domain: Domain, span: slice) -> int:
        return (span.stop - span.start) * len(self.plan.steps) * math.prod(domain.samples)

    @functools.cached_property
    def source(self) -> str:
        return cuda_source.source_of(self.plan, self._used)

    @functools.cached_property
    def _raw_kernel(self) -> Any:
        options = cuda_source.options_for(self.plan)
        return library_of("cuda").RawKernel(self.source, cuda_source.NAME, options)

    def _new_fit(self, domain: Domain) -> _Fit:
        plan, counts = self.plan, domain.shape + domain.samples[: self.plan.sample_axes]
        wraps = [count for i, count in enumerate(domain.shape) if domain.wraps >> i & 1]
        has_axes = len(counts) - plan.sample_axes == len(domain.shape) == plan.dimension
        if not has_axes or min(counts) < 1 or min(wraps, default=3) < 3:
            raise ValueError(f"a kernel cannot run on {domain}")
        lengths, needs = dict.fromkeys(self._used, 1), []
        for k, axes in self._extents:
            size = math.prod([counts[axis] for axis in axes]) * (plan.arguments[k].width or 1)
            lengths[k] = -1 if plan.arguments[k].is_local else max(lengths[k], size)
        for k in self._arrays:
            name, _, is_written, rows, _ = plan.arguments[k]
            flags = binding.WRITEABLE * is_written + binding.CONTIGUOUS * (not rows)
            dtype = np.dtype(name)
            needs.append(
                binding.Need(
                    first_word(plan, k), id(dtype), dtype.itemsize, flags, rows, lengths[k]
                )
            )
        words = [*counts, domain.wraps, *[0] * 2 * len(plan.arguments)]
        table = binding.table_of(words, needs, [first_word(plan, k) for k in self._scalars])
        return _Fit(math.prod(domain.shape), [*counts, domain.wraps], lengths, table)

    def _function(self, domain: Domain, fit: _Fit, first: int, last: int) -> int:
        """Its address. It has as many lanes as the shortest segment allows (see `llvm_loop`)."""
        if not 0 <= first < last <= fit.size:
            raise ValueError("a kernel's range is not within its nodes")
        line, lanes = domain.shape[-1], self._widest
        if (shortest := min(last - first, line - first % line, (last - 1) % line + 1)) < lanes:
            lanes = 1 << (int(shortest).bit_length() - 1) if self.plan.dimension > 1 else 1
        return self._address(lanes)

    def _checked(self, k: int, array: Any, fit: _Fit, nodes: int) -> int:
        """The entries of a row. Compiled code trusts its arguments, so none goes unchecked."""
        dtype, is_local, is_written, rows, _ = self.plan.arguments[k]
        if rows:  # A flat array is then a column.
            length = array.shape[1] if array.ndim == 2 else 1
            fits = array.ndim in (1, 2) and len(array) >= rows
            fits = fits and (length == 1 or array.strides[1] == array.itemsize)
        else:
            fits, length = array.flags.c_contiguous, array.size
        is_locked = is_written and not getattr(array.flags, "writeable", True)
        is_short = length < (nodes if is_local else fit.lengths[k])
        if not fits or array.dtype != dtype or is_short or is_locked:
            raise ValueError(f"{self.names[k]} does not fit its kernel: {array.dtype}{array.shape}")
        return int(length)

    def _words(self, fit: _Fit, given: Given, nodes: int) -> Array:
        """What a call on the CPU passes, as `llvm_loop` reads it."""
        words = np.zeros(first_word(self.plan, len(self.plan.arguments)), np.int64)
        words[: len(fit.counts)] = fit.counts
        for k, name in zip(self._scalars, self._scalar_names, strict=True):
            words.view(float)[first_word(self.plan, k)] = given[name]
        for k, name in zip(self._arrays, self._array_names, strict=True):
            array, word = given[name], first_word(self.plan, k)
            length = self._checked(k, array, fit, nodes)
            words[word] = array.ctypes.data
            words[word + 1] = array.strides[0] if self.plan.arguments[k].rows else length
        return words

    def _for_a_launch(self, domain: Domain, given: Given, span: slice, greatest: Any) -> Any:
        fit, first, last = self._fit(domain), span.start, span.stop
        if not 0 <= first < last <= min(fit.size, cuda_source.MOST_NODES):
            raise ValueError("a kernel's range is not within its nodes")
        arguments = [*map(np.int32, (first, last, *fit.counts)), greatest]
        for k in self._used:
            (dtype, _, is_written, rows, _), value = self.plan.arguments[k], given[self.names[k]]
            if not dtype:
                arguments.append(np.float64(value))
                continue
            assert not (is_written and isinstance(value, np.ndarray)), "a result must be there too"
            length = self._checked(k, array := on_gpu(value), fit, last - first)
            arguments += array, np.int64(array.strides[0] // array.itemsize if rows else length)
        blocks = -(-(last - first) // cuda_source.THREADS)
        return (blocks,), (cuda_source.THREADS,), tuple(arguments)
