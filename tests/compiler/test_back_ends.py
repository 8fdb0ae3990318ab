"""A tape gives NumPy's answers on every back end: vectors, CUDA, and the exported law's C."""

import ctypes
import functools
import itertools
import subprocess

import numpy as np
import pytest
import simulated_gpu
from known import every_operation

from bellmin.compiler import program
from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, run
from bellmin.compiler.structure import arguments_for, split
from bellmin.model.tapes.operations import DATA, LEAVES, OPERATIONS
from bellmin.model.tapes.table import Table
from bellmin.model.tapes.tape import Tape
from bellmin.output.c_tapes import c_functions
from bellmin.output.c_text import with_operations

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, np.inf, -np.inf, np.nan, 1e-200, -1e200]
INEXACT = {name for name, each in OPERATIONS.items() if each.library and not each.llvm}
INEXACT = INEXACT - {"remainder"} | {"sqrt", "interp"}


def random_tape(seed, length=120):
    """Each operation at least twice. Operands are often inputs, or most values would be NaN."""
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.integers(-4, 5, rng.integers(2, 12)) / 2)
    steps = [("input", i) for i in range(3)]
    steps += [("constant", x) for x in (0.0, -0.0, np.inf, np.nan, *rng.normal(size=3).tolist())]
    steps += [("curve", tuple(knots.tolist()), tuple(rng.normal(size=len(knots)).tolist()))]
    steps += [("table", Table(rng.normal(size=5)))]
    data, first = {step[0]: k for k, step in enumerate(steps)}, len(steps)
    for name in rng.permutation(np.resize(list(OPERATIONS), length)).tolist():
        numbers = [k for k, step in enumerate(steps) if step[0] not in DATA]
        used = [int(rng.choice(numbers if rng.random() < 0.6 else 3)) for _ in range(3)]
        used[1] = data.get(OPERATIONS[name].data, used[1])
        steps.append((name, *used[: OPERATIONS[name].arity]))
    points = np.where(
        rng.random((3, 403)) < 0.3, rng.choice(AWKWARD, (3, 403)), rng.normal(size=(3, 403))
    )
    return Tape(3, tuple(steps), tuple(range(first, len(steps)))), points


def by_numpy(tape, points, rng=None):
    """With `rng`, each inexact operation is disturbed as another library's might be."""
    values = []
    for k, (name, *rest) in enumerate(tape.steps):
        if name in LEAVES:
            values += Tape(tape.inputs, tape.steps[: k + 1], (k,)).evaluate(points)
            continue
        used, shake = [values[j] for j in rest], 1.0
        if rng and name in INEXACT:
            shake = 1 + 1e-13 * rng.uniform(-1, 1, points.shape[1])
            used[0] = used[0] * shake if name in ("sin", "cos", "tan") else used[0]
        with np.errstate(all="ignore"):
            values.append(OPERATIONS[name].meaning(*used) * shake)
    return np.array([np.broadcast_to(values[k], points.shape[1]) for k in tape.outputs])


def on_rows(tape, points, **_):
    compiled = program_of(tape)
    registers = new_registers(compiled, points.shape[1])
    registers[FIRST_INPUT : FIRST_INPUT + len(points)] = points
    run(compiled, registers, points.shape[1])
    return registers[compiled.outputs]


def in_a_kernel(tape, points, library=np, **_):
    structure, numbers = split(tape)

    def formula(node):
        inputs = [node.read("points", row=i) for i in range(tape.inputs)]
        node.write_rows("out", structure.traced(node, inputs, "numbers"))

    out = library.empty((len(tape.outputs), points.shape[1]))
    given = {"points": points.copy(), "out": out} | arguments_for(numbers, "numbers")
    Kernel(formula, 1, exact=True)(Domain(points.shape[1:]), given)
    return on_host(out)


def in_c(tape, points, folder, **_):
    tables, code = c_functions({"taped": tape}, (np.zeros((0, 1)), np.zeros((0, 1))))
    code = with_operations(code).replace("static void taped", "void taped")
    (folder / "t.c").write_text("".join(table.text(False) for table in tables) + code)
    flags = ["-std=c99", "-O1", "-shared", "-fPIC", "-nostdlib"]
    subprocess.run(["cc", *flags, folder / "t.c", "-o", folder / "t.so"], check=True)
    function, found = (
        ctypes.CDLL(folder / "t.so").taped,
        np.empty((len(points.T), len(tape.outputs))),
    )
    for point, out in zip(points.T.copy(), found, strict=True):
        function(point.ctypes, out.ctypes)
    return found.T


@pytest.fixture(params=["rows", "kernel", "cuda", "c"])
def back_end(request, cupy, tmp_path):
    if request.param == "cuda":
        return functools.partial(in_a_kernel, library=cupy)
    found = {"rows": on_rows, "kernel": in_a_kernel, "c": in_c}[request.param]
    return functools.partial(found, folder=tmp_path)


def same(found, expected, tolerance):
    with np.errstate(invalid="ignore"):
        is_close = np.isclose(found, expected, tolerance, 1e-300, equal_nan=True)
    return is_close & ((expected != 0) | (np.signbit(found) == np.signbit(expected)))


def assert_agrees(back_end, tape, points):
    """Wherever the answer does not hang on the last places of an inexact operation."""
    expected, rng = by_numpy(tape, points), np.random.default_rng(0)
    is_firm = np.all(
        [same(by_numpy(tape, points, rng), expected, 1e-10) for _ in range(30)], axis=0
    )
    assert is_firm.mean() > 0.95 and np.isfinite(expected).mean() > 0.3
    found = back_end(tape, points)
    wrong = [
        (tape.steps[tape.outputs[k]], points[:, n], found[k, n], expected[k, n])
        for k, n in np.argwhere(is_firm & ~same(found, expected, 1e-10))
    ]
    assert not wrong[:5]


def test_every_operation_on_every_pair_of_awkward_numbers(back_end):
    pairs = np.array(list(itertools.product(AWKWARD, repeat=2))).T
    assert_agrees(back_end, every_operation()[0], np.vstack([pairs, np.full(len(pairs.T), 7.0)]))


@pytest.mark.parametrize("seed", range(5))
def test_random_tapes(back_end, seed):
    assert_agrees(back_end, *random_tape(seed))


@pytest.mark.parametrize("piece", [1, 7, 50])
def test_a_long_tape_is_compiled_in_pieces_with_the_same_result(piece, monkeypatch):
    tape, points = random_tape(9, 12 if piece == 1 else 60)
    whole = on_rows(tape, points)
    monkeypatch.setattr(program, "_PIECE", piece)
    monkeypatch.setattr(program, "_compiled", program._compiled.__wrapped__)
    assert len(program_of(tape).pieces) > 1
    np.testing.assert_array_equal(on_rows(tape, points), whole)


@pytest.mark.parametrize(
    ("step", "output"),
    [
        (("system", 0), 2),
        (("sin); abort(", 0), 2),
        (("add", 0), 2),
        (("add", 0, 2), 2),
        (("add", 0, -1), 2),
        (("add", 0, 1), 2),
        (("take", 0, 0), 2),
        (("interp", 0, 1), 2),
        (("input", 1), 2),
        (("input", -1), 2),
        (("sin", 0), 1),
        (("sin", 0), 3),
    ],
)
def test_a_tape_that_is_not_valid_is_never_compiled(step, output):
    tape = Tape(1, (("input", 0), ("table", Table(np.ones(3))), step), (output,))
    for compiled in (split, program_of):
        with pytest.raises(ValueError, match="a tape"):
            compiled(tape)


def test_nvrtc_refuses_what_is_not_cuda():
    if simulated_gpu._nvrtc() is None:
        pytest.skip("NVRTC is packaged for Linux.")
    with pytest.raises(AssertionError, match="undefined"):
        simulated_gpu.compile_for_a_gpu("__global__ void f(float *a) { *a = op_sin(1); }", ())
