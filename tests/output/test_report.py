"""The report, in headless Chromium."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grids import COARSE, NARROW, ROUGH
from known import mesh, no_discount, noisy_horizon, paper, saturated
from known_sets import SPREADING
from playwright.sync_api import sync_playwright

import bellmin as bm

HOSTILE = "</script><img src=x onerror=alert(1)><b>$title"
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        path = next(filter(None, map(shutil.which, names)), playwright.chromium.executable_path)
        if not Path(path).exists():
            (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append("a dialog"), dialog.dismiss()))
    page.on(
        "request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r.url)
    )

    def opened(solution):
        solution.report(tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("#maps .main-svg")
        return page

    yield opened
    page.close()
    assert not faults


def first_map(page, expression):
    return page.evaluate(f"document.querySelector('#maps .plot').data{expression}")


def test_a_click_draws_the_closed_loop_and_names_stay_text(show):
    page = show(
        bm.solve(replace(saturated(2), name=HOSTILE, states={HOSTILE: (-4, 4), "y": (-4, 4)}), 41)
    )
    assert page.inner_text("h1") == page.text_content("#maps .xtitle") == HOSTILE
    assert "estimated error" in page.inner_text("body") and page.locator("#runs .plot").count() == 3
    page.locator("#maps .nsewdrag").first.click(position={"x": 40, "y": 40}, force=True)
    page.wait_for_function("document.getElementById('path').textContent.includes('ends near')")
    path = first_map(page, ".at(-1)")
    assert path["x"][0] < -2 < 2 < path["y"][0]
    assert (path["x"][-1], path["y"][-1]) == pytest.approx((0, 0), abs=0.02)


def test_sliders_move_through_further_states(show):
    page = show(bm.solve(paper.eikonal(3), 11))
    assert first_map(page, "[0].z[5][5]") == pytest.approx(0, abs=1e-6)
    page.locator("#sliders input").fill("10")
    assert first_map(page, "[0].z[5][5]") == pytest.approx(0.65887, abs=1e-3)
    assert page.evaluate("document.getElementById('isosurfaces').data[0].type") == "isosurface"


def test_a_slider_moves_through_time(show):
    page = show(bm.solve(noisy_horizon(0.3)[0], 41))
    assert max(first_map(page, "[0].y")) > 10
    page.locator("#sliders input").fill("8")
    assert max(first_map(page, "[0].y")) == 0


@pytest.mark.filterwarnings(ROUGH)
def test_a_large_grid_stays_under_15_mb(tmp_path):
    bm.solve(paper.eikonal(4), 27, order=1).report(tmp_path / "report.html")
    assert 6e6 < (tmp_path / "report.html").stat().st_size < 15e6


@pytest.mark.parametrize("width", [pytest.param(1280, marks=pytest.mark.slow), 420])
def test_the_toolbar_is_clear_of_the_titles(width, show):
    page = show(bm.solve(saturated(2), 21))
    page.set_viewport_size({"width": width, "height": 900})
    for plot in page.locator(".plot").all():
        plot.hover()
        bar, title = (plot.locator(part).bounding_box() for part in (".modebar", ".gtitle"))
        assert bar["y"] + bar["height"] <= title["y"]


@pytest.mark.filterwarnings(COARSE, NARROW)
def test_the_error_map_is_scaled_to_the_trusted_states(show):
    solution = bm.solve(no_discount()[0], 61)
    x = mesh(solution)
    error, trusted = solution.error(x), solution.trusted(x)
    assert error.max() > 5 * error[trusted].max()
    top = show(solution).evaluate("document.querySelector('#maps').lastChild.data[0].zmax")
    assert np.quantile(error[trusted], 0.9) < top <= error[trusted].max()


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize(
    ("controls", "words"),
    [
        (bm.Box({"u": (-1, 1), "v": (0, 2.5)}), "u from -1 to 1</td>.*v from 0 to 2.5"),
        (bm.Ball(["u", "v"], 2), r"\(u, v\) of length at most 2"),
        (bm.Finite(["u", "v"], [[0, 0], [1, -1]]), r"is one of \(0, 0\), \(1, -1\)"),
    ],
)
def test_the_control_set_is_in_words(controls, words, tmp_path):
    bm.solve(replace(saturated(2), controls=controls, discount=3), 11).report(tmp_path / "r.html")
    assert re.search(words, (tmp_path / "r.html").read_text(encoding="utf-8")[:9000])


@pytest.mark.filterwarnings(COARSE)
def test_a_forward_set_opens_at_its_horizon_with_its_boundary(show):
    page = show(bm.solve(SPREADING, 31))
    assert first_map(page, ".at(-1).type") == "contour" and "orange band" in page.inner_text("body")
    assert first_map(page, "[0].z[15][22]") < 0
    page.locator("#sliders input").fill("0")
    assert first_map(page, "[0].z[15][22]") == pytest.approx(1.15, abs=0.01)
