"""Kernels on grids, against NumPy's own indexing."""

import ctypes
import math
import mmap
import re
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from known import CUBIC, PENDULUM
from known_sets import AIR_3D, BY_HEADING

import bellmin as bm
from bellmin.compiler import coefficients, machine_code
from bellmin.compiler.coefficients import TIME, Hoisted
from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.llvm_loop import module_of
from bellmin.compiler.queue import Queue
from bellmin.grid.threads import Team
from bellmin.model.tapes.tracing import trace

SHAPES = [(3,), (13,), (2500,), (4, 3), (5, 7), (3, 1100), (6, 3, 9), (3, 4, 3, 17)]
pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")


@pytest.fixture(params=["cpu", "cuda"])
def library(request, cupy):
    return np if request.param == "cpu" else cupy


def neighbours(node):
    for axis in node.axes:
        for k, value in enumerate(node.line("values", axis, 3)):
            node.write("out", value, row=7 * axis + k)


NEIGHBOURS = {d: Kernel(neighbours, d, single=True) for d in range(1, 5)}


def shifted(values, wraps):
    return [
        values.take(
            np.arange(count) + by, axis, mode="wrap" if wraps >> axis & 1 else "clip"
        ).ravel()
        for axis, count in enumerate(values.shape)
        for by in range(-3, 4)
    ]


@pytest.mark.parametrize("shape", SHAPES)
def test_neighbours_wrap_or_stop_at_the_edge_in_any_range(shape, library):
    rng, size = np.random.default_rng(0), math.prod(shape)
    values = rng.normal(size=shape).astype(np.float32)
    for wraps in range(2 ** len(shape)):
        span = (
            slice(*sorted(rng.choice(size + 1, 2, replace=False).tolist()))
            if wraps % 3
            else slice(0, size)
        )
        out, expected = (
            library.zeros((7 * len(shape), size), np.float32),
            np.zeros((7 * len(shape), size)),
        )
        NEIGHBOURS[len(shape)](Domain(shape, wraps), {"values": values, "out": out}, span)
        expected[:, span] = np.array(shifted(values, wraps))[:, span]
        np.testing.assert_array_equal(on_host(out), expected)


def _between_forbidden_pages(values, at_the_end):
    pages = -(-values.nbytes // mmap.PAGESIZE)
    memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE), np.uint8)
    for page in (0, pages + 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, 0) == 0
    start = (pages + 1) * mmap.PAGESIZE - values.nbytes if at_the_end else mmap.PAGESIZE
    found = memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    found[...] = values
    return found


@pytest.mark.skipif(sys.platform == "win32", reason="It needs mprotect.")
@pytest.mark.parametrize("at_the_end", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_no_byte_beyond_an_array_is_touched(shape, at_the_end):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    out = np.zeros((7 * len(shape), values.size), np.float32)
    given = {
        k: _between_forbidden_pages(a, at_the_end) for k, a in (("values", values), ("out", out))
    }
    NEIGHBOURS[len(shape)](Domain(shape, 5), given)
    np.testing.assert_array_equal(given["out"], shifted(values, 5))


def test_an_index_out_of_range_reads_an_end_of_the_table(library):
    kernel = Kernel(lambda node: node.write("out", node.fetch("table", node.read("at"))), 1)
    at, out = np.array([-1e300, -1, 0, 1, 2, 3, 1e19, np.inf, np.nan]), library.zeros(9)
    kernel(Domain((9,)), {"table": np.array([5.0, 6.0, 7.0]), "at": at, "out": out})
    assert on_host(out).tolist() == [5, 5, 5, 6, 7, 7, 7, 7, 5]


def test_samples_branches_tables_and_the_report(library):
    def formula(node):
        x, gain = node.read("x"), node.read("gain", axes=(2, 3, 1))
        (root,) = node.seldom(x > 1, [np.sqrt(x - 1) * gain], [node.read("other", axes=(2, 0))])
        found = node.extreme(node.extreme(root, 1, 1) + node.index(0) * node.index(1), 0, -1)
        node.write("out", found)
        node.report(found)

    rng, out = np.random.default_rng(0), library.zeros(5 * 11)
    x, gain, other = (rng.normal(size=shape) for shape in [(5, 11), (3, 4, 1, 11), (3, 1, 5, 1)])
    given = {"x": x, "gain": gain, "other": other, "out": out}
    greatest = Kernel(formula, 2)(Domain((5, 11), 0, (3, 4)), given)
    expected = np.where(x > 1, np.sqrt(abs(x - 1)) * gain, other).max(axis=1).min(axis=0)
    expected += np.outer(range(5), range(11))
    assert on_host(out) == pytest.approx(expected.ravel()) and greatest == pytest.approx(
        expected.max()
    )


@pytest.mark.parametrize(
    ("values", "out"),
    [
        (np.zeros(12), np.zeros((7, 12), "f")),
        (np.zeros(11, "f"), np.zeros((7, 12), "f")),
        (np.zeros(24, "f")[::2], np.zeros((7, 12), "f")),
        (np.zeros(12, "f"), np.zeros((6, 12), "f")),
        (np.zeros(12, "f"), np.zeros((12, 7), "f").T),
        (np.zeros(12, "f"), np.broadcast_to(np.zeros(12, "f"), (7, 12))),
    ],
)
def test_an_array_that_does_not_fit_is_refused(values, out):
    with pytest.raises(ValueError, match="does not fit"):
        NEIGHBOURS[1](Domain((12,)), {"values": values, "out": out})


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_queue_finishes_each_call_before_it_begins_the_next(threads):
    kernel = Kernel(lambda node: node.write("out", node.line("values", 0, 1)[0] + 1), 1)
    arrays, domain, team = [np.arange(4000.0), np.zeros(4000)], Domain((4000,), 1), Team(threads)
    spans, queue = [slice(k, k + 1000) for k in range(0, 4000, 1000)], Queue(team.map)
    for k in range(3000):
        queue.add(
            kernel.prepared(domain, {"values": arrays[k % 2], "out": arrays[1 - k % 2]}, spans)
        )
    queue.finish()
    team.close()
    np.testing.assert_array_equal(arrays[0], np.roll(np.arange(4000), 3000) + 3000)


@pytest.mark.parametrize(("small", "tables"), [(0, 4), (20, 5), (2**21, 2)])
def test_the_functions_are_the_same_whatever_goes_into_tables(small, tables, monkeypatch, library):
    """Far from 0, they would lose every digit in single precision."""
    for name in ("_SMALL", "_SMALL_IF_TIMED"):
        monkeypatch.setattr(coefficients, name, small)
    tape = trace(
        lambda x: [(x[0] - 1e9) * x[1] + np.sin(x[1]), np.cos(x[0] - x[1] - x[2]), 2.5], [3], 3
    )
    x = [1e9 + np.arange(5.0)[:, None], np.linspace(0, 1, 11)[None]]
    found = Hoisted(tape, [*x, TIME], (5, 11), np.float32).at(0.3)
    kernel = Kernel(lambda n: n.write_rows("out", found.layout.traced(n, "f")), 2, single=True)
    kernel(Domain((5, 11)), found.given("f") | {"out": (out := library.zeros((3, 55), np.float32))})
    expected = np.reshape(np.broadcast_arrays(*tape.evaluate([*x, 0.3])), (3, 55))
    assert on_host(out) == pytest.approx(expected, abs=1e-6)
    assert len(found.tables) == tables


def _swept(a):
    """One problem of each kind whose functions go into a kernel."""
    curve = np.linspace(-3, 3, 9), a * np.cos(np.linspace(-3, 3, 9))
    pushed = replace(
        PENDULUM, horizon=0.3, dynamics=lambda x, u, t: [x[1], u[0] + a * np.sin(x[0] + t)]
    )
    return [
        replace(AIR_3D, horizon=0.3, avoid=lambda x: np.hypot(x[0], a * x[1]) - 5),
        replace(
            BY_HEADING, dynamics=lambda x, u, d: [a * np.cos(u[0]) + d[0], np.sin(u[0]) + d[1]]
        ),
        replace(CUBIC, cost=lambda x, u: x @ x + a * u[0] ** 4 + np.interp(x[0], *curve) ** 2),
        pushed,
    ]


@pytest.mark.parametrize("k", range(4))
def test_a_sweep_over_a_parameter_compiles_once(k):
    bm.solve(_swept(0.7)[k], 21)
    compiled = len(machine_code._ADDRESSES)
    for a in (0.8, 1.3):
        bm.solve(_swept(a)[k], 21)
    assert len(machine_code._ADDRESSES) == compiled


def test_no_text_of_the_users_enters_the_code(monkeypatch):
    word, kernels, build = "Xyzzy", [], Kernel.__init__
    monkeypatch.setattr(
        Kernel, "__init__", lambda k, *a, **b: (build(k, *a, **b), kernels.append(k))[0]
    )
    problem = bm.Reachability(
        name=word,
        states={f"{word}{i}*/": (-1, 1) for i in range(2)},
        controls=bm.Box({f'{word}"': (-1, 1)}),
        dynamics=lambda x, u, t: [np.arctan(t * x[1]) * x[0], np.cbrt(u[0])],
        avoid=lambda x: x[0] - 0.5,
        horizon=0.1,
    )
    with warnings.catch_warnings(action="ignore"):
        bm.solve(problem, 41)
    code = [text for k in kernels for text in (k.source, str(module_of(k.plan, 4, "update")))]
    assert len(code) >= 4 and not any(re.search(word, text, re.IGNORECASE) for text in code)


@pytest.mark.parametrize("single", [False, True])
def test_a_loop_of_quick_sines_is_numpys(single):
    def formula(node):
        x, y = node.repeat(node.number("count"), (node.read("x"), 0.0), step)
        node.write("out", x + y)

    def step(k, state):
        return state[0] + np.sin(state[0] + k), state[1] + np.cos(3 * state[0])

    x = np.linspace(-30, 30, 101, dtype=np.float32 if single else float)
    out, state = np.empty_like(x), (x.astype(float), 0.0)
    Kernel(formula, 1, single=single, quick=True)(Domain(x.shape), {"x": x, "count": 3, "out": out})
    for k in range(3):
        state = step(k, state)
    assert out == pytest.approx(sum(state), abs=2e-4 if single else 1e-12)
