"""The report in a real browser, which may reach nothing but the page's own file."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import SMALL_HEAD, uniform_scan
from playwright.sync_api import expect

import pifon
from pifon.data.case import Case
from pifon.data.grid import Grid
from pifon.run.config import compose
from pifon.run.pipeline import run

pytestmark = pytest.mark.long
HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def head(simulate, tmp_path_factory):
    """Stored with its axes in the order z, x, y, and x reversed."""
    given = ["phantom.labels=true", "phantom.reference=true", "phantom.acquisition.b1_map=2"]
    scan, truth = simulate(*SMALL_HEAD, *given)
    x, y, z = scan.grid.shape
    to_xyz = np.array([[0, -1, 0, x - 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    grid = Grid((z, x, y), scan.grid.affine @ to_xyz)
    case = Case(*(each.moved(grid, grid.from_xyz) for each in (scan.warning(HOSTILE), truth)))
    folder = tmp_path_factory.mktemp("head")
    run(compose(["logger=none", "variant.iterations=10"]), folder, case)
    return folder, case.truth


def readout(page):
    """The numbers under the pointer, and their voxel."""
    value = page.inner_text("#value").split("=")[1].replace("−", "-")
    numbers = [float(number) for number in re.findall(r"-?\d[\d.]*(?:e-\d+)?", value)]
    return numbers, tuple(map(int, re.findall(r"\d+", page.inner_text("#voxel"))))


def point(page, view, across, down):
    canvas = page.get_by_role("img", name=view, exact=True)
    box = canvas.bounding_box()
    canvas.hover(position={"x": across * box["width"], "y": down * box["height"]})


def pictures(page):
    return page.eval_on_selector_all("#views canvas", "all => all.map(each => each.toDataURL())")


def test_the_values_under_the_pointer_are_those_of_the_result(visit, head):
    (folder, truth), page = head, visit(head[0])
    with h5py.File(folder / "result.h5") as file:
        stored = {name: file[name][()] for name in file if isinstance(file[name], h5py.Dataset)}
    expected = {
        "σ": [stored["conductivity"], stored["conductivity_sd"]],
        "Uncertainty of σ": [stored["conductivity_sd"]],
        "Departure from the anatomy": [stored["departure"]],
        "Weight": [stored["weight"]],
        "True σ": [truth.conductivity],
        "Error of σ": [stored["conductivity"] - truth.conductivity],
        "True εr": [truth.permittivity],
    }
    seen = set()
    for title, arrays in expected.items():
        page.get_by_role("button", name=title, exact=True).click()
        seen.add(pictures(page)[0])
        for view in ("Axial", "Coronal", "Sagittal"):
            point(page, view, 0.4, 0.35)
            numbers, voxel = readout(page)
            assert numbers[0] == pytest.approx(arrays[0][voxel], rel=0.006)
            assert numbers[1:] == pytest.approx([each[voxel] for each in arrays[1:]], rel=0.06)
    assert len(seen) == len(expected)
    assert {"εr", "Residual of the phase"} < set(page.locator("#layers button").all_inner_texts())


def test_the_views_scroll_are_linked_and_have_a_window(visit, head):
    page = visit(head[0])
    point(page, "Axial", 0.4, 0.4)
    before, (z, x, y) = pictures(page), readout(page)[1]
    page.mouse.wheel(0, -100)
    expect(page.locator("#voxel")).to_have_text(f"at voxel [{z + 1}, {x}, {y}]")
    scrolled = pictures(page)
    assert scrolled[0] != before[0] and scrolled[1:] == before[1:]
    point(page, "Axial", 0.6, 0.3)  # to the right and the front
    assert readout(page)[1][1] < x and readout(page)[1][2] > y
    page.mouse.down()
    page.mouse.up()
    clicked = pictures(page)
    assert clicked[0] == scrolled[0] and clicked[1] != scrolled[1] and clicked[2] != scrolled[2]
    page.fill("#high", "0.7")
    assert pictures(page)[0] != clicked[0]
    page.click("#reset")
    assert pictures(page) == clicked
    page.select_option("#background", "The anatomical image")
    assert pictures(page)[0] != clicked[0]


def test_without_javascript_the_figures_show_and_all_text_is_for_people(visit, head):
    page = visit(head[0], java_script_enabled=False)
    expect(page.locator("#viewer")).to_be_hidden()
    for title in ("Mask", "Registration of the labels", "Tissue fractions", "Conductivity"):
        assert page.get_by_alt_text(title, exact=True).bounding_box()["height"] > 100
    verdict = page.inner_text("#verdict")
    assert "The median conductivity is" in verdict and HOSTILE in verdict
    assert not re.findall(r"\w+_\w+", page.inner_text("body"))


def test_a_single_slice_has_one_view(visit, tmp_path):
    maps = pifon.reconstruct(uniform_scan((30, 26, 1)), "helmholtz", out=tmp_path)
    page = visit(tmp_path)
    point(page, "Axial", 0.3, 0.6)
    (value,), voxel = readout(page)
    assert value == pytest.approx(maps.conductivity[voxel], rel=0.006)
    assert len(pictures(page)) == 1


def test_a_large_body_is_thinned_out_and_keeps_its_voxels_numbers(visit, tmp_path, monkeypatch):
    monkeypatch.setattr("pifon.report.viewer._MOST_NUMBERS", 3000)
    scan = replace(uniform_scan(snr=300), magnitude=None)
    maps = pifon.reconstruct(scan, "helmholtz", out=tmp_path)
    page = visit(tmp_path)
    point(page, "Coronal", 0.3, 0.6)
    (value,), voxel = readout(page)
    assert value == pytest.approx(maps.conductivity[voxel], rel=0.006)
    assert "one voxel in 2" in page.inner_text("#viewer")
