import re
import shlex
import subprocess
import sys

import nibabel
import numpy as np
import pytest
from helpers import CONDUCTIVITY, ROOT, pifon
from scans import AFFINE, GEOMETRY, nifti_options, save_nifti, scan, wrap
from scipy.io import loadmat

from pifon.io.result import read_result

MAGNITUDE, PHASE, MASK = scan()
HELMHOLTZ = ["--variant", "helmholtz"]


def test_outputs_line_up_with_the_input_which_is_unchanged(tmp_path, capsys):
    affine = np.diag([-1, 1, 1, 1]) @ AFFINE
    options = nifti_options(tmp_path, affine=affine)
    labels = save_nifti(
        tmp_path / "<b>l.nii", MASK[::-1] * np.uint8(4), affine @ [[-1, 0, 0, 21], *np.eye(4)[1:]]
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    out = tmp_path / "out"
    assert (
        pifon("reconstruct", *options, "--labels", labels, *HELMHOLTZ, "--mat", "--out", out) == 0
    )
    assert all(path.read_bytes() == content for path, content in before.items())

    printed = capsys.readouterr().out
    for fact in (
        "22 × 18 × 14",
        "6 × 7 × 8 mm",
        "128 MHz",
        "transceive",
        "radians",
        "0 missing",
        "SNR",
    ):
        assert fact in printed
    maps, image = read_result(out).maps, nibabel.load(out / "conductivity.nii.gz")
    np.testing.assert_array_equal(image.affine, affine)
    np.testing.assert_allclose(image.get_fdata(), maps.conductivity, rtol=1e-6)
    matlab = loadmat(out / "result.mat")
    np.testing.assert_array_equal(matlab["cond"], maps.conductivity)
    np.testing.assert_array_equal(matlab["perm"], maps.permittivity)
    page = (out / "report.html").read_text()
    assert "<h2>Tissues</h2>" in page and "&lt;b&gt;l.nii" in page and "<b>l.nii" not in page
    assert not (out / "wandb").exists()


def test_a_result_is_replaced_only_with_overwrite_and_only_by_a_finished_one(tmp_path, capsys):
    out = tmp_path / "out"
    command = ["reconstruct", *nifti_options(tmp_path), *HELMHOLTZ, "--out", out]
    assert pifon(*command) == 0
    first = (out / "result.h5").read_bytes()
    assert pifon(*command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert pifon(*command, "--overwrite", "variant.kernel.degree=9") == 2
    assert (out / "result.h5").read_bytes() == first

    assert pifon(*command, "--overwrite", "variant.phase_only=true") == 0
    assert read_result(out).maps.permittivity is None
    assert not (out / "permittivity.nii.gz").exists()


def test_an_input_is_never_written_over(tmp_path, capsys):
    field = save_nifti(tmp_path / "b1plus.nii.gz", MAGNITUDE * np.exp(0.5j * PHASE))
    assert pifon("reconstruct", "--b1", field, *GEOMETRY, "--out", tmp_path, "--overwrite") == 2
    assert "would replace" in capsys.readouterr().err


@pytest.mark.parametrize(
    "changes, more, warning",
    [
        ({}, ["--field-strength", 7], "transceive assumption"),
        ({}, ["--voxel-size", 1], "median conductivity"),
        ({}, ["--voxel-size", 1], "median permittivity"),
        ({}, ["--frequency", 64e6], "but --frequency is used"),
        ({"phase": wrap(PHASE + 2.6)}, ["--phase-units", "degrees"], "wraps as radians"),
        (
            {"magnitude": MAGNITUDE[:, :, 7], "phase": PHASE[:, :, 7], "mask": MASK[:, :, 7]},
            [],
            "∂²/∂z²",
        ),
    ],
)
def test_doubtful_physics_is_warned_of_on_screen_and_in_the_report(
    tmp_path, capsys, changes, more, warning
):
    out = tmp_path / "out"
    assert (
        pifon("reconstruct", *nifti_options(tmp_path, **changes), *more, *HELMHOLTZ, "--out", out)
        == 0
    )
    assert warning in capsys.readouterr().out
    assert warning in (out / "report.html").read_text()


def test_a_refusal_during_the_background_imports_ends_with_its_message_alone(tmp_path):
    blank = save_nifti(tmp_path / "t1.nii", 0 * MAGNITUDE)
    words = [*nifti_options(tmp_path), "--reference", blank, "--out", tmp_path / "out"]
    command = [sys.executable, "-m", "pifon", "reconstruct", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "empty or constant" in done.stderr
    assert "Traceback" not in done.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pifon", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--phase-units" in done.stdout
    assert not re.search(r"\b(torch|numpy|hydra)\b", done.stderr)


@pytest.mark.long
def test_the_commands_of_the_newcomers_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "nifti").mkdir()
    stored = np.round((wrap(PHASE) + np.pi) * 2048 / np.pi).astype(np.int16)
    sidecar = {"ImagingFrequency": 128.0, "Manufacturer": "Siemens"}
    save_nifti(folder / "se_ph.nii.gz", stored, scaling=(2, -4096), **sidecar)
    save_nifti(folder / "b1map.nii.gz", np.round(400 * MAGNITUDE).astype(np.int16))
    save_nifti(folder / "mask.nii.gz", MASK)
    for name in ("se", "t1"):
        image = np.random.default_rng(len(name)).normal(1000 * MASK, 10)
        save_nifti(folder / f"{name}.nii.gz", np.abs(image))
    save_nifti(folder / "tissues.nii.gz", MASK)

    page = (ROOT / "docs" / "first-scan.md").read_text().replace("\\\n", "")
    commands = re.findall(r"^pifon (.*)$", page, re.MULTILINE)
    assert len(commands) >= 4
    for command in commands:
        assert pifon(*shlex.split(command)) == 0, command
    for result in ("first", "result", "result-t1"):
        conductivity = nibabel.load(tmp_path / result / "conductivity.nii.gz").get_fdata()
        assert np.nanmedian(conductivity) == pytest.approx(CONDUCTIVITY, rel=0.05)


def test_the_b1_map_has_two_names_and_a_warning_in_the_report_has_its_remedy(tmp_path):
    options = nifti_options(tmp_path)
    renamed = ["--b1-map" if word == "--magnitude" else word for word in options]
    for name, words in {"old": options, "new": renamed}.items():
        words = [*words, *HELMHOLTZ, "--frequency", 298e6, "--out", tmp_path / name]
        assert pifon("reconstruct", *words) == 0
    old, new = (read_result(tmp_path / name).maps.permittivity for name in ("old", "new"))
    np.testing.assert_array_equal(old, new)
    assert renamed != options and new is not None
    assert "<code>high-field</code>: Acquire" in (tmp_path / "new/report.html").read_text()
