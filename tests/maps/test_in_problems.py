import pickle
import shutil

import numpy as np
import pytest
from known import least_time

import bellmin as bm

FILE = """
cost = 1
target = "x <= 0"
[maps]
speed = { file = "data/speed.csv", axes = [[0, 2]] }
[states]
x = [-0.5, 2]
[controls]
u = [-1, 1]
[dynamics]
x = "speed(x) * u"
[solve]
nodes = 101
"""


def travel(values):
    speed = bm.Map(values, [(0, 2)])
    return bm.Problem(
        states={"x": (-0.5, 2)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [speed(x[0]) * u[0]],
        cost=lambda x, u: 1,
        target=lambda x: x[0],
    )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "job/data").mkdir(parents=True)
    (tmp_path / "job/data/speed.csv").write_text("1\n2\n3\n")
    (tmp_path / "job/trip.toml").write_text(FILE)
    return tmp_path / "job"


def test_a_map_is_saved_with_the_solution(folder, tmp_path):
    solution = bm.solve(bm.read_problem(folder / "trip.toml"))
    assert solution.value([1.5]) == pytest.approx(np.log(2.5), rel=1e-3)
    solution.save(tmp_path / "a.nc")
    shutil.rmtree(folder)
    bm.load(tmp_path / "a.nc").save(tmp_path / "b.nc")
    loaded = bm.load(tmp_path / "b.nc")
    assert (loaded.simulate([1.5]).cost == solution.simulate([1.5]).cost).all()
    assert (bm.solve(loaded.problem).values == solution.values).all()
    assert pickle.loads(pickle.dumps(solution)).control([1.0]) == -1


def test_a_map_counts_in_the_identity(tmp_path):
    values = np.linspace(1, 3, 100_001)
    bm.solve(travel(values), nodes=41).save(tmp_path / "a.nc")
    assert bm.load(tmp_path / "a.nc", travel(values.copy())).value([1.0]) > 0
    values[77_777] *= 1.0001
    with pytest.raises(bm.ProblemError, match="another problem"):
        bm.load(tmp_path / "a.nc", travel(values))


def test_a_price_that_changes_with_time():
    price = bm.Map([1, 3, 1], [(0, 2)])
    problem = bm.Problem(
        states={"x": (-1, 1)},
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [-x[0] + 0 * u[0]],
        cost=lambda x, u, t: price(t) + u[0] ** 2,
        horizon=2,
    )
    assert bm.solve(problem, nodes=41).value([0.0]) == pytest.approx(4, rel=2e-3)


@pytest.mark.parametrize("how", ["relative", "absolute", "link", "ros"])
def test_a_path_outside_the_folder_is_refused(folder, tmp_path, how):
    (tmp_path / "other.csv").write_text("1\n2\n3\n")
    (folder / "link.csv").symlink_to(tmp_path / "other.csv")
    (folder / "ros.yaml").write_text(
        "{image: ../a.pgm, resolution: 1, origin: [0, 0, 0], negate: 0, "
        "occupied_thresh: 0.6, free_thresh: 0.2}"
    )
    paths = {"relative": "../other.csv", "link": "link.csv", "ros": "ros.yaml"}
    path = paths.get(how, (tmp_path / "other.csv").as_posix())
    (folder / "trip.toml").write_text(FILE.replace("data/speed.csv", path))
    with pytest.raises(bm.ProblemError, match=r"maps\.speed.*outside the problem file's folder"):
        bm.read_problem(folder / "trip.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed(x)", "sped(x)", "Did you mean 'speed'"),
        ("speed(x)", "speed(x, x)", "takes 1 argument"),
        ("speed = ", "sin = ", "rename the map"),
        ("speed.csv", "sped.csv", "no such file"),
        ("axes", "axis", "Did you mean 'axes'"),
    ],
)
def test_bad_entries(folder, old, new, message):
    (folder / "trip.toml").write_text(FILE.replace(old, new))
    with pytest.raises(bm.ProblemError, match=message):
        bm.read_problem(folder / "trip.toml")


def test_a_map_of_booleans_is_a_region_in_a_file(folder):
    (folder / "data/goal.csv").write_text("TRUE\nFALSE\nFALSE\n")
    text = FILE.replace('"x <= 0"', '"goal(x)"')
    entry = '[maps]\ngoal = { file = "data/goal.csv", axes = [[0, 2]] }'
    (folder / "trip.toml").write_text(text.replace("[maps]", entry))
    assert bm.read_problem(folder / "trip.toml").target([0.8]) == pytest.approx(0.3)


def striped(samples, **parts):
    speed = bm.Map(1 + np.arange(samples) % 2, [(-2, 2)])
    return least_time(speed=lambda x: speed(2 * x[0]), target=[0, 0], **parts)


def test_the_default_grid_resolves_the_map():
    solution = bm.solve(striped(601))
    assert solution.values.shape[0] >= 601 and solution.values.shape[1] <= 401
    assert solution.value([0.9, 0]) == pytest.approx(0.9 * np.log(2), abs=solution.error([0.9, 0]))


def test_a_smooth_map_needs_no_more_nodes():
    x = np.linspace(-1, 1, 5001)
    speed = bm.Map(2 + np.sin(3 * x), [x])
    assert bm.solve(least_time(speed=lambda x: speed(x[0]), target=[0, 0])).values.size <= 401**2


def test_a_grid_that_does_not_resolve_the_map_warns():
    with pytest.warns(bm.AccuracyWarning, match=r"6 times finer.*'x'.*nodes=\[601, 101\]"):
        assert "map-unresolved" in bm.solve(striped(601), 101).stats.doubts
