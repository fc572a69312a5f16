"""What goes into a paper: the figure, the methods, and the files for other programs."""

import json
import re

import numpy as np
import pytest
from ball import BODY, MAGNITUDE, PHASE, save
from helpers import pifon as command
from maps import LESION, drawn_head, stored
from matplotlib.figure import Figure
from scipy.io import loadmat

import pifon
from pifon.data.legend import Legend, Region

HOSTILE = r"$\frac <b>"


@pytest.fixture
def result(tmp_path):
    return stored(drawn_head(legend=Legend(regions={1: Region(HOSTILE, (1,), 0, 1)})), tmp_path)


def test_a_figure_has_its_text_as_text_and_the_regions_centre(result):
    assert command("plot", result, "--region", 1, "--out", result / "f.svg") == 0
    texts = [
        each.strip() for each in re.findall(r">([^<]+)</text>", (result / "f.svg").read_text())
    ]
    assert {"L", "R", "Conductivity σ (S/m)", r"$\frac &lt;b&gt;"} <= set(texts)
    places = {m[1]: int(m[2]) for text in texts if (m := re.fullmatch(r"(\w) = (\d+) mm", text))}
    assert [places[axis] for axis in "xyz"] == pytest.approx(LESION, abs=2)
    for suffix, start in {"pdf": b"%PDF", "png": b"\x89PNG"}.items():
        assert command("plot", result, "--slices", -6, 6, "--out", result / f"f.{suffix}") == 0
        assert (result / f"f.{suffix}").read_bytes().startswith(start)


def test_the_subjects_right_is_where_the_figure_says_however_it_is_stored():
    head = drawn_head(lesion=3.0)
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = head.mask.shape[0] - 1
    mirrored = head.moved(
        pifon.Grid(head.mask.shape, head.grid.affine @ flip, head.grid.nifti), np.flipud
    )
    for maps in (head, mirrored):
        figure = pifon.plot(maps, slices=[LESION[2]])
        plane = figure.axes[0].images[-1].get_array()
        assert isinstance(figure, Figure) and np.nonzero(plane > 3)[1].min() > plane.shape[1] / 2
        assert max(figure.axes[0].texts, key=lambda text: text.get_position()[0]).get_text() == "R"


@pytest.mark.parametrize(
    "words, cause",
    [
        (["--region", "liver"], "no region liver"),
        (["--slices", 500], "outside the body"),
        (["--quantity", "permittivity"], "has no permittivity"),
        (["--window", 2, 1], "lower value"),
        (["--region", 1, "--at", 0, 0, 0], "only one of"),
        (["--out", "f.docx"], "must end in"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(result, capsys, words, cause):
    assert command("plot", result, "--out", result / "f.pdf", *words) == 2
    assert cause in capsys.readouterr().err


def test_a_run_describes_itself_without_a_name(tmp_path):
    (folder := tmp_path / "Doe").mkdir()
    sidecar = {"Manufacturer": "Siemens Doe", "SeriesDescription": "Doe", "PatientID": "Doe"}
    sidecar |= {
        "ImagingFrequency": 128,
        "ScanningSequence": "SE",
        "EchoTime": 0.012,
        "FlipAngle": 90,
    }
    words = [
        "--phase",
        save(folder / "Doe.nii", PHASE, **sidecar),
        "--mat",
        "--out",
        folder / "Doe",
    ]
    words += [
        "--magnitude",
        save(folder / "m.nii", MAGNITUDE),
        "--regions",
        save(folder / "Doe1.nii", BODY),
    ]
    assert (
        command("reconstruct", *words, "--mask", folder / "Doe1.nii", "variant.iterations=1") == 0
    )
    text = (folder / "Doe/methods.md").read_text()
    for fact in (
        "Siemens",
        "spin echo",
        "TE 12 ms",
        "90°",
        "5 × 5 × 5",
        pifon.__version__,
        "arXiv",
    ):
        assert fact in text
    assert "Doe" not in text and tmp_path.name not in text

    maps, mat = pifon.read(folder / "Doe"), loadmat(folder / "Doe/result.mat")
    np.testing.assert_array_equal(mat["cond_sd"], maps.conductivity_sd)
    assert (mat["mask"] == BODY).all() and mat["voxel_size"].ravel() == pytest.approx([5] * 3)
    record = json.loads((folder / "Doe/run.json").read_text())
    assert record["warning_codes"] == maps.warning_codes != record["input_warning_codes"]
