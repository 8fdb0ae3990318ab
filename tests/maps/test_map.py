import pickle

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import bellmin as bm
from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, run
from bellmin.model.tapes.derivatives import derivatives
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import symbols
from bellmin.model.tapes.tape import stored_tape
from bellmin.model.tapes.tracing import trace


def random_map(seed, interpolation):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 7, 1 + seed % 3)
    axes = [np.cumsum(rng.uniform(0.2, 1, n)) if seed % 2 else np.linspace(1, 3, n) for n in shape]
    values = rng.normal(size=shape)
    return bm.Map(values, axes, interpolation), values, axes, rng.uniform(0, 4, (len(shape), 200))


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
@pytest.mark.parametrize("seed", range(6))
def test_numbers_tapes_and_kernels_agree_with_scipy(seed, interpolation):
    data, values, axes, x = random_map(seed, interpolation)
    kept = np.array([np.clip(part, axis[0], axis[-1]) for part, axis in zip(x, axes, strict=True)])
    exact = RegularGridInterpolator(axes, values, interpolation)(kept.T)
    tape = trace(lambda x: data(*x), [len(x)], 1)
    program = program_of(tape)
    registers = new_registers(program, x.shape[1])
    registers[FIRST_INPUT : FIRST_INPUT + len(x), : x.shape[1]] = x
    run(program, registers, x.shape[1])
    for found in (data(*x), tape.evaluate(x)[0], registers[program.outputs[0]]):
        assert found == pytest.approx(exact, abs=1e-13)
    assert data(*x[:, 0]) == pytest.approx(exact[0])
    assert np.isnan(data(*x[:, 0] * np.nan))
    assert stored_tape(tape.entry(), len(x), 1, tape.tables) == tape
    assert pickle.loads(pickle.dumps(tape)) == tape


def test_derivatives_of_a_map():
    data, _, _, x = random_map(1, "linear")
    recorder = Recorder(2)
    inputs = symbols(recorder, range(2))
    slope = derivatives(recorder, [data(*inputs)], inputs[0])[0]
    exact = (data(x[0] + 1e-7, x[1]) - data(x[0] - 1e-7, x[1])) / 2e-7
    assert recorder.tape([slope.step]).evaluate(x)[0] == pytest.approx(exact, abs=1e-6)


def test_falling_axes_and_the_forms_of_a_call():
    data = bm.Map([[1, 2, 3], [4, 5, 9]], [(1, 0), [30, 20, 0]])
    assert [data(1, 30), data(0, 0), data(0.5, 10)] == [1, 9, 4.75]
    assert data(np.array([0.0, 0.0])) == 9
    assert bm.Map([0, 2, 8], (0, 1))(0.75) == 5
    with pytest.raises(bm.ProblemError, match=r"2 dimension.*1 argument"):
        data(1.0)


def test_the_values_are_copied():
    values = np.zeros(3)
    data = bm.Map(values, [(0, 1)])
    values += 1
    assert data(0.5) == 0


@pytest.mark.parametrize("shape", [(9,), (7, 5), (4, 5, 3)])
def test_distance_is_that_to_the_cells(shape):
    rng = np.random.default_rng(len(shape))
    cells, size = rng.random(shape) < 0.3, rng.uniform(0.5, 2, len(shape))
    walls = bm.Map(cells, [(0, h * (n - 1)) for h, n in zip(size, shape, strict=True)])
    distance = walls.distance()

    def exact(x):
        def to(chosen):
            gaps = np.abs(x[:, None] - np.argwhere(chosen) * size) - size / 2
            return np.linalg.norm(np.maximum(gaps, 0), axis=2).min(axis=1)

        return to(cells) - to(~cells)

    lattice = np.stack(np.meshgrid(*distance.axes, indexing="ij"), -1).reshape(-1, len(shape))
    assert distance.values.ravel() == pytest.approx(exact(lattice), abs=1e-12)
    anywhere = rng.uniform(-0.5, np.array(shape) - 0.5, (2000, len(shape))) * size
    assert ((distance(*anywhere.T) < 0) == walls(*anywhere.T)).all()


def test_distance_with_nothing_or_everything_marked():
    assert bm.Map(np.zeros((2, 2), bool), [(0, 1)] * 2).distance()(0.5, 0.5) > 1
    assert bm.Map(np.ones((2, 2)), [(0, 1)] * 2).distance()(0.5, 0.5) < -1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.Map([[1, np.nan], [1, 2]], [(0, 1)] * 2), r"missing.*\[0, 1\]"),
        (lambda: bm.Map(np.ma.masked_less([1, -9, 2], 0), (0, 1)), r"missing.*\[1\]"),
        (lambda: bm.Map([[1, 2], [1]], [(0, 1)] * 2), "regular array"),
        (lambda: bm.Map([[1, 2]], [(0, 1)] * 2), "at least two samples"),
        (lambda: bm.Map(np.ones((3, 4)), [(0, 1)]), "needs 2 entries"),
        (lambda: bm.Map(np.ones((3, 4)), [range(4), range(3)]), "transposed"),
        (lambda: bm.Map([1, 2, 3], [[0, 2, 1]]), "rise all the way"),
        (lambda: bm.Map([1, 2, 3], (0, 1), "cubic"), "Unknown interpolation"),
        (lambda: bm.Map([1, 2, 3], (0, 1)).distance(), "booleans"),
        (lambda: bm.Map([1, 0, 1], [[0, 1, 3]]).distance(), "evenly spaced"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(bm.ProblemError, match=message):
        make()
