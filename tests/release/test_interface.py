"""Programs that were written against each release, with its names, options and keys."""

import inspect
import json
import re
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import yaml
from helpers import BRIEF, CONDUCTIVITY, FREQUENCY, uniform_scan
from helpers import pifon as command
from hydra.utils import get_class
from scans import GEOMETRY, SIDES, addresses, nifti_options, save_nifti, scan

import pifon
from pifon.data.remarks import Code
from pifon.methods.registry import build_method
from pifon.run.config import compose
from pifon.run.identity import as_begun

# By format, what its release composed from each choice of each group.
RELEASED = {
    n: json.loads(Path(__file__).with_name(f"format-{n}-keys.json").read_text()) for n in (1, 2, 3)
}
KEYS = RELEASED[1]
FLOW = {"default_flow_style": True, "width": 999, "allow_unicode": True}
MAGNITUDE, PHASE, MASK = scan()
# Keys with a better default since format 1. run/identity.py lists them.
IMPROVED = ["variant.most_voxels", "schedule.steps", "schedule.learning_rate"]
IMPROVED += ["schedule.measured_batch", "schedule.collocation_batch"]
# As format 3 released them.
BIDS_OPTIONS = """
--bids-filter-file --derivatives --dry-run --help --overwrite --participant-label
--participant_label --session-label --session_label --variant
"""
CODES = """
geometry frequency sidecar-unreadable option-contradicts-sidecar wrong-kind-of-image other-patient
image-unused phase-unit mask labels-lost registration single-echo receive-array bands fringe-line
noise-in-mask alternating-slices slice-offsets few-slices high-field few-channels input-unused
networks-on-anatomy coarsened interpolated-b1-map guide-does-not-fit guide-has-more misregistered
mirrored undetermined uncertain-level implausible-value misfit guides no-guides
departures-not-sought shift k-space ramp outliers modelled-magnitude may-be-missed compartment
resolution edges finish resampling other
"""


@pytest.mark.parametrize("version, choice", [(n, c) for n in RELEASED for c in RELEASED[n]])
def test_each_key_has_its_default_and_can_be_set(version, choice):
    def as_override(key, value):
        return f"{key}={yaml.safe_dump([value], **FLOW).strip()[1:-1]}"

    keys = RELEASED[version][choice]
    overrides = [as_override(key, value) for key, value in keys.items()]
    for given, changed in (([], IMPROVED if version == 1 else ()), (overrides, ())):
        config = compose([choice, *given]).model_dump()
        for key, value in keys.items():
            assert reduce(dict.__getitem__, key.split("."), config) == value or key in changed
        assert build_method(config)[0].name == config["variant"]["name"]


def test_keys_that_have_no_use_are_accepted_with_a_note(capsys):
    scan = uniform_scan((10, 10, 10), snr=100)
    pifon.reconstruct(scan, "solved", overrides=["variant.name=simplified", *BRIEF])
    assert re.search("variant.solver_iterations, .* only for solved", capsys.readouterr().out)
    pifon.reconstruct(scan, "solved", overrides=["schedule.steps=8"])
    assert "lower variant.iterations" in capsys.readouterr().out


def test_the_python_names_work(tmp_path):
    np.savez(tmp_path / "s.npz", b1=MAGNITUDE * np.exp(-0.5j * PHASE), mask=MASK, image=MAGNITUDE)
    b1, mask, image = (f"{tmp_path}/s.npz:/{name}" for name in ("b1", "mask", "image"))
    loaded = pifon.load(
        b1=b1,
        magnitude=None,
        phase=None,
        mask=mask,
        labels=mask,
        reference=image,
        phase_kind="transmit",
        phase_units="auto",
        conjugate=True,
        frequency=None,
        field_strength=FREQUENCY / 42.577478e6,
        voxel_size=tuple(SIDES),
        axes="xyz",
    )
    built = pifon.Measurement(
        grid=pifon.Grid.regular(MASK.shape, spacing=SIDES / 1e3, axes="xyz"),
        mask=MASK,
        frequency=FREQUENCY,
        magnitude=MAGNITUDE,
        phase=PHASE / 2,
        transceive=True,
    )
    for number, each in enumerate([loaded, built, replace(loaded, labels=None, notes=())]):
        out = tmp_path / str(number)
        maps = pifon.reconstruct(
            each, variant="helmholtz", seed=1, overrides=[], out=out, overwrite=True
        )
        assert isinstance(maps, pifon.Maps) and isinstance(maps.warnings, tuple)
        assert np.nanmedian(maps.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.03)
        assert maps.permittivity.shape == maps.mask.shape == maps.grid.shape
        assert (maps.b1plus, maps.phase, maps.history, maps.tissues) == (None, None, [], [])
    for kind in (pifon.InputError, pifon.ConvergenceError, pifon.StorageError):
        assert issubclass(kind, pifon.PifonError)
    with pytest.raises(TypeError):
        pifon.load(phase=b1, colour="red")
    assert get_class("pifon.sweep.launch.Planner")()


def test_the_commands_options_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("s.npz", magnitude=MAGNITUDE, phase=-np.degrees(PHASE), mask=MASK)
    reading = ["--phase-kind", "transceive", "--phase-units", "degrees", "--conjugate", *GEOMETRY]
    reading += ["--axes", "xyz", "--labels", "s.npz:/mask", "--reference", "s.npz:/magnitude"]
    running = ["--variant", "helmholtz", "--seed", 2, "--mat", "--overwrite", "noise.missing=0"]
    assert command("reconstruct", *addresses("s.npz"), *reading, *running, "--out", "a") == 0
    words = [*nifti_options(tmp_path), "variant.phase_only=true", "--field-strength", 3.006]
    words += ["--voxel-size", *SIDES, "variant.kernel.degree=2", "--variant", "helmholtz"]
    assert command("reconstruct", *words, "--out", "b") == 0

    Path("t.csv").write_text("label,permittivity,conductivity\n1,60,0.7\n")
    truth = [save_nifti(tmp_path / f"{value}.nii", value * MASK) for value in (0.7, 60.0)]
    images = ["--conductivity", truth[0], "--permittivity", truth[1]]
    assert command("evaluate", "a", "--tissues", "t.csv", "--out", "e.csv") == 0
    assert command("evaluate", "b/result.h5", "--labels", "mask.nii", *images) == 0
    assert command("predict", "a", "--voxel-size", 5, "--out", "p") == 0
    assert command("predict", "b", "--like", "mask.nii", "--out", "p", "--overwrite") == 0
    assert command("summarize", ".") == 0
    assert command("--version") == 0


def test_the_options_and_names_of_format_2_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field, half = MAGNITUDE * np.exp(1j * PHASE), MASK * (np.indices(MASK.shape)[0] > 8)
    arrays = {"re": field.real, "im": field.imag, "image": MAGNITUDE, "mask": MASK, "half": half}
    np.savez("s.npz", turns=PHASE / (2 * np.pi), rest=MASK & ~half, **arrays)
    common = {
        "mask": "s.npz:/mask",
        "frequency": FREQUENCY,
        "voxel_size": tuple(SIDES),
        "axes": "xyz",
    }
    parts = pifon.load(real="s.npz:/re", imaginary="s.npz:/im", register="no", **common)
    echoes = pifon.load(
        phase=["s.npz:/turns"] * 2,
        phase_turn=1,
        echo_times=[2, 4],
        image="s.npz:/image",
        fractions=["s.npz:/half", "s.npz:/rest"],
        **common,
    )
    assert np.nanstd(parts.phase - echoes.phase) < 1e-4
    solved = [
        "iterations=8",
        "smoothing=2.0",
        "permittivity=60",
        "fit_ramp=false",
        "estimate_bz=false",
    ]
    solved += [
        "discount_outliers=false",
        "uncertainty=true",
        "solver_iterations=50",
        "most_voxels=9999",
    ]
    maps = pifon.reconstruct(echoes, overrides=[f"variant.{each}" for each in solved])
    assert maps.conductivity_sd.shape == maps.weight.shape == maps.phase.shape == MASK.shape
    assert dict(maps.findings).keys() >= {"Guided by", "Outliers", "|B1+|"}
    columns = {f"conductivity{end}" for end in ("", "_std", "_low", "_high", "_determined")}
    assert maps.tissues[0].keys() == {"label", "voxels", *columns}

    class Typical(pifon.Method):
        name: str = "typical"

        def reconstruct(self, task: pifon.Task):
            task.log({"step": 0, "loss": task.estimates.noise * task.seed})
            assert task.checkpoints.load() is None
            own = task.measurement
            return pifon.Maps(grid=own.grid, mask=own.mask, conductivity=0.5 * own.mask)

    assert pifon.reconstruct(parts, Typical()).conductivity.max() == 0.5
    module, data = pifon.prepare(parts, residual=pifon.residuals.simplified_phase, overrides=BRIEF)
    assert isinstance(module, pifon.PifonModule) and isinstance(data, pifon.PifonData)
    assert {"value", "gradient", "laplacian"} <= set(pifon.Jet._fields)
    words = [
        "--real",
        "s.npz:/re",
        "--imaginary",
        "s.npz:/im",
        "--image",
        "none",
        "--register",
        "no",
    ]
    words += ["--fractions", "s.npz:/half", "--axes", "xyz", *GEOMETRY, "--variant", "helmholtz"]
    assert command("reconstruct", *words, "--mask", "s.npz:/mask", "--out", "a") == 0
    assert command("bids", "--help") == 0


def test_the_options_and_names_of_format_3_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    outline = MASK * (np.indices(MASK.shape)[0] > 8)
    words = [*nifti_options(tmp_path), "--regions", save_nifti(tmp_path / "r.nii", 1.0 * outline)]
    words += ["--labels", "mask.nii", "--variant", "solved", "variant.iterations=2"]
    assert command("reconstruct", *words, "--out", "a") == 0
    assert command("evaluate", "a", "--labels", "mask.nii", "--no-move") == 0
    assert command("predict", "a", "--like", "mask.nii", "--no-move", "--out", "p") == 0

    files = {"phase": "phase.nii.gz", "magnitude": "b1.nii.gz", "mask": "mask.nii"}
    loaded = pifon.load(regions="r.nii", **files)
    maps = pifon.reconstruct(loaded, overrides=["variant.iterations=2"])
    assert maps.finding("ramp") and maps.finding("finish") is None
    assert len(maps.warning_codes) == len(maps.warnings)
    assert maps.permittivity_sd.shape == maps.regions.shape == MASK.shape
    assert maps.region_values[0].keys() >= {"region", "conductivity_low", "conductivity_high"}
    assert (maps.departure, maps.departures, maps.registration) == (None, [], None)
    assert maps.compartments[0].keys() >= {"compartment", "x", "y", "z", "volume", "conductivity"}
    assert all(row.keys() >= {"step", "misfit", "total"} for row in maps.history)
    assert "phase_increments" in inspect.signature(pifon.load).parameters
    for phantom in ("mie", "cylinder", "four_compartment"):
        assert compose([f"phantom={phantom}", "network=paper", "schedule=paper"]).network
    capsys.readouterr()
    assert command("bids", "--help") == 0
    assert set(re.findall(r"--[\w-]+", capsys.readouterr().out)) >= set(BIDS_OPTIONS.split())
    assert set(get_args(Code)) >= set(CODES.split())


@pytest.mark.parametrize("variant", ["auto", "generalized"])
def test_a_run_that_began_with_the_releases_defaults_goes_on_with_them(variant):
    now = compose([f"variant={variant}"])
    stored = now.model_dump() | {"variant": {"name": variant}, "network": {}, "schedule": {}}
    for choice in (f"variant={variant}", "network=fast", "schedule=fast"):
        for key, value in KEYS[choice].items():
            *blocks, name = key.split(".")
            reduce(lambda block, word: block.setdefault(word, {}), blocks, stored)[name] = value
    begun = as_begun(now, {"format_version": 1, "configuration": stored})
    assert (begun.schedule, begun.network) == (stored["schedule"], stored["network"])
    other = compose([f"variant={variant}", "schedule.steps=100"])
    assert as_begun(other, {"format_version": 1, "configuration": stored}) is other
