"""How near each traced kernel comes to the arithmetic and the memory of one core."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from cases import PENDULUM, best_time
from sizes import row, sized

import bellmin as bm
from bellmin.cli.common import find_problem
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.planning import sequence

# The name of each kernel, by an array that it writes.
_KERNELS = {"unit_rates": "slopes", "control": "minimiser", "step": "chain", "out": "stage"}


def _busy(node: Node) -> None:
    """Fused products and sums, in chains so short that the processor overlaps many."""
    x, c = node.read("values"), node.number("c")
    chains = [x + k for k in range(1, 13)]
    for _ in range(8):
        chains = [each * c + c for each in chains]
    node.write("out", sum(chains))


def _rates(kernel: Kernel, domain: Domain, given: Any, span: slice) -> np.ndarray:
    """Operations and bytes a second. Steps that are seldom needed, and tables, do not count."""
    plan, nodes = kernel.plan, span.stop - span.start
    steps = [plan.steps[k][0] for k in plan.body if isinstance(k, int)]
    whole = {(e.argument, e.row) for e in plan.entries if len(e.axes) == plan.dimension}
    size = sum(np.dtype(plan.arguments[k].dtype).itemsize for k, _ in whole)
    seconds = best_time(lambda: kernel(domain, given, span), 0.2)[0]
    return (
        np.array([1, len(steps) - steps.count("input") - steps.count("constant"), size])
        * nodes
        / seconds
    )


def _longest_calls(problem: Any, nodes: Any) -> dict[str, tuple[Any, ...]]:
    """The last call of each formula's kernel on the finest grid."""
    found: dict[str, tuple[Any, ...]] = {}
    call, prepared = Kernel.__call__, Kernel.prepared

    def note(kernel: Kernel, domain: Domain, given: Any, span: slice) -> None:
        written = {kernel.names[entry.argument] for entry, _ in kernel.plan.writes}
        name = next((_KERNELS[k] for k in _KERNELS if k in written), None)
        if name and (name != "stage" or "kept" in given) and not assessing.called:
            size = span.stop - span.start
            if size >= 0.9 * found.get(name, (0,))[0]:
                found[name] = size, kernel, domain, dict(given), span

    def called(kernel: Kernel, domain: Domain, given: Any, span: Any = None) -> float:
        note(kernel, domain, given, span or slice(0, math.prod(domain.shape)))
        return call(kernel, domain, given, span)

    def made_ready(kernel: Kernel, domain: Domain, given: Any, spans: Any) -> Any:
        note(kernel, domain, given, spans[0])
        return prepared(kernel, domain, given, spans)

    with (
        mock.patch.multiple(Kernel, __call__=called, prepared=made_ready),
        mock.patch.object(sequence, "assess", wraps=sequence.assess) as assessing,
    ):
        bm.solve(problem, sized(nodes), threads=1, progress=False)
    return {name: each[1:] for name, each in found.items()}


def limits(folder: Path) -> None:
    """Each kernel beside the most arithmetic, and the fastest copy from memory, of one core."""
    copy = Kernel(lambda node: node.write("out", node.read("values")), 1)
    large, small = (np.ones((2, count)) for count in (sized(2**25, 99), sized(2**14, 99)))
    given = {"values": large[0], "out": large[1]}
    most_bytes, most = _rates(copy, Domain(large[0].shape), given, slice(0, len(large[0])))[2], {}
    for single, arrays in ((False, small), (True, small.astype(np.float32))):
        given, span = {"values": arrays[0], "out": arrays[1], "c": 0.5}, slice(0, len(arrays[0]))
        most[single] = _rates(Kernel(_busy, 1, single=single), Domain((span.stop,)), given, span)[1]
    print(
        f"Operations a ns: {most[False] / 1e9:.0f}, or {most[True] / 1e9:.0f} in single precision."
    )
    print(f"Bytes a ns: {most_bytes / 1e9:.0f}.\n")
    row("problem", "kernel", "ns a node", "operations", "of the limit", "bytes", "of the limit")
    row(*["---"] * 7)
    cases = {
        "Air3D": (replace(find_problem("air3d"), horizon=0.2), (81, 65, 80)),
        "pendulum, with a horizon": (replace(PENDULUM, horizon=0.05), 400),
        "pendulum": (PENDULUM, 400),
    }
    for label, case in cases.items():
        for name, call in _longest_calls(*case).items():
            if (name == "stage") == (case[0].horizon is not None):
                nodes, steps, size = _rates(*call)
                arithmetic = f"{steps / nodes:.0f}", f"{steps / most[call[0].plan.is_single]:.0%}"
                row(
                    label,
                    name,
                    f"{1e9 / nodes:.1f}",
                    *arithmetic,
                    f"{size / nodes:.0f}",
                    f"{size / most_bytes:.0%}",
                )
