"""Each kind of problem through files, checkpoints, pictures, exports and the command line."""

import json
import pickle
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from grids import COARSE, NARROW

import bellmin as bm
from bellmin.cli.main import cli
from bellmin.storage import checkpoint

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW)
LINE = "[states]\nx = [-3, 3]\n[controls]\nu = [-2, 2]\n[solve]\nnodes = 41\n"
PUSHED = '[disturbances]\nd = [-0.5, 0.5]\n[dynamics]\nx = "u + d"\n'
PLAIN = '[dynamics]\nx = "u"\n'
FILES = {
    "game": 'cost = "x^2 + u^2 - 4*d^2"\ndiscount = 1\n' + LINE + PUSHED,
    "sampled game": 'cost = "x^2 + u^2"\ndiscount = 1\n'
    + LINE
    + PUSHED.replace("u + d", "u*(1 + d)"),
    "price": 'cost = "(x - sin(t))^2 + u^2"\nhorizon = 1\n' + LINE + PLAIN,
    "moving": 'target = "x >= 2 - t"\nobstacle = "x <= t - 2"\nhorizon = 1\n' + LINE + PLAIN,
    "be there": 'cost = "u^2"\nterminal_set = "abs(x) <= 0.5"\nhorizon = 1\n' + LINE + PUSHED,
    "chosen noise": 'cost = "x^2 + u^2"\ndiscount = 1\n' + LINE + PLAIN + '[noise]\nx = "u/2"\n',
    "stopping": 'stopping_cost = "-x^2"\ncost = "-0.5"\nmaximize = true\nhorizon = 1\n'
    + LINE
    + PLAIN,
    "regimes": 'cost = "-(x - z)^2 - u^2"\nmaximize = true\ndiscount = 1\n'
    + LINE.replace(
        "[controls]", "z = { values = [1.5, -1], rates = [[0, 1], [2, 0]] }\n[controls]"
    ).replace("-2, 2", '-2, "0.2 + x^2/9"')
    + PLAIN
    + "z = 0\n",
    "chance": 'avoid = "x <= -1"\nhorizon = 1\n' + LINE + PUSHED + "[noise]\nx = 1.5\n",
    "chosen chance": 'reach = "x >= 2"\ndiscount = 1\n' + LINE + PLAIN + '[noise]\nx = "1 + u/4"\n',
    "barrier": 'avoid = "x <= -1"\ndiscount = -1\nterminal_value = "x"\nhorizon = 1\n'
    + LINE.replace("-2, 2", '-2, "0.2 + x^2/9"')
    + PUSHED,
}


@pytest.fixture(scope="module", params=FILES)
def solved(request, tmp_path_factory):
    file = tmp_path_factory.mktemp("kinds") / "problem.toml"
    file.write_text(FILES[request.param])
    return file, bm.solve(bm.read_problem(file))


def _state(solution, x):
    """With the first Markov value, if there is such a state."""
    return [x, *(0 * x + values[0] for values in solution.axes[1:])]


def _readings(solution):
    x, t = np.array(_state(solution, np.linspace(-2.7, 2.7, 20))), 0.3
    found = [f(x, t) for f in (solution.value, solution.control, solution.error, solution.trusted)]
    found += [solution.disturbance(x, t)] if solution.disturbance_names else []
    found += [solution.stops(x, t)] if getattr(solution.problem, "stopping_cost", 0) else []
    run = solution.simulate(_state(solution, 0.7), 0.05, dt=0.01, seed=0)
    return [*found, solution.values, solution.controls, run.cost, run.controls]


def _same(one, other):
    return all(map(np.array_equal, _readings(one), _readings(other)))


def test_it_is_saved_and_copied_whole(solved, tmp_path):
    solution = solved[1]
    solution.save(tmp_path / "from text.nc")
    assert _same(solution, bm.load(tmp_path / "from text.nc"))
    assert _same(solution, pickle.loads(pickle.dumps(solution)))
    in_python = solution.problem.with_functions({"source": None})
    bm.solve(in_python, solution.nodes).save(tmp_path / "from tapes.nc")
    assert _same(solution, bm.load(tmp_path / "from tapes.nc"))


def test_it_resumes_from_a_checkpoint(solved, tmp_path, monkeypatch):
    problem, write, written = solved[1].problem, checkpoint.write_checkpoint, []

    def interrupted(path, grid, *rest):
        write(path, grid, *rest)
        written.extend([grid] * (grid.nodes == solved[1].nodes))
        if len(written) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "write_checkpoint", interrupted)
        patch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
        patch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
        bm.solve(problem, checkpoint=tmp_path / "state")
    resumed = bm.solve(problem, checkpoint=tmp_path / "state")
    assert resumed.values == pytest.approx(solved[1].values, rel=1e-6, abs=1e-6)


def test_it_is_drawn(solved, tmp_path):
    solution = solved[1]
    assert len(solution.plot(t=0.5).axes) >= 3 - isinstance(solution, bm.SetSolution)
    solution.report(tmp_path / "report.html")
    assert "from (" in (tmp_path / "report.html").read_text()


def test_its_law_in_c_is_the_solutions_at_the_nodes(solved, tmp_path):
    solution, x = solved[1], _state(solved[1], solved[1].axes[0][25])
    solution.export(tmp_path / "law.c")
    listed = ", ".join(map(str, x))
    body = f'double x[] = {{{listed}}}, u; law_control(x, &u); printf("%.17g", u);'
    main = f"int main(void) {{ {body} }}"
    (tmp_path / "main.c").write_text(f'#include <stdio.h>\n#include "law.c"\n{main}')
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True
    )
    found = float(subprocess.check_output(tmp_path / "main"))
    assert found == pytest.approx(solution.control(x)[0], abs=1e-2)


def test_the_command_line(solved):
    (file, solution), run = solved, CliRunner().invoke
    at = ",".join(map(str, _state(solution, 0.7)))
    found = json.loads(run(cli, ["query", str(file), "--at", at, "--json"]).stdout)
    assert found["value"] == solution.value(_state(solution, 0.7))
    assert ("disturbance" in found) == bool(solution.disturbance_names)
    ended = run(
        cli,
        [
            "simulate",
            str(file),
            "--from",
            at,
            "--start-time",
            "0.5",
            "--duration",
            "0.1",
            "--json",
        ],
    )
    assert json.loads(ended.stdout)["time"] == pytest.approx(
        0.6 if solution.problem.horizon else 0.1
    )
