"""Several transmit channels, whose common phase is unknown."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import BRIEF, CONDUCTIVITY, PERMITTIVITY, chosen_by_auto, coordinates
from helpers import pifon as command
from scans import save_nifti

import pifon
from pifon.io.result import read_result
from pifon.physics.medium import MU0, complex_permittivity, vacuum_wavenumber
from pifon.preprocess.tools.noise import channel_weights
from pifon.report.metrics import aligned, common_phase, score
from pifon.run.pipeline import task_for
from pifon.simulate.solver import solve_fields
from pifon.simulate.sources import Loops

pytestmark = pytest.mark.long

FREQUENCY, SHAPE, SIDE = 297.2e6, (22, 20, 14), 0.006
AFFINE, OPTIONS = np.diag([6.0, 6, 6, 1]), {"phase_kind": "relative", "frequency": FREQUENCY}
SHORT = [*BRIEF, "schedule.measured_batch=512", "schedule.collocation_batch=128"]


def exact_fields(channels=6):
    """Each is two plane waves in a uniform medium, which enter from one side."""
    k = vacuum_wavenumber(FREQUENCY) * np.sqrt(
        complex_permittivity(PERMITTIVITY, CONDUCTIVITY, FREQUENCY)
    )
    points = np.stack(coordinates(SHAPE, SIDE), -1)

    def wave(azimuth, elevation):
        across = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
        return np.exp(-1j * k * points @ [*across, np.sin(elevation)])

    sides = 2 * np.pi * np.arange(channels) / channels
    return np.stack(
        [wave(a, 0.5 * (-1) ** n) + 0.7j * wave(a + 1, -0.2) for n, a in enumerate(sides)], -1
    )


def measured(fields, snr=300, seed=0):
    """With noise, and a random phase in each voxel."""
    rng = np.random.default_rng(seed)
    real, imaginary = rng.normal(0, np.sqrt(np.nanmean(abs(fields) ** 2)) / snr, (2, *fields.shape))
    return (fields + real + 1j * imaginary) * np.exp(
        2j * np.pi * rng.random((*fields.shape[:3], 1))
    )


def scan_of(fields):
    return pifon.Measurement(
        grid=pifon.Grid.regular(fields.shape[:3], SIDE),
        mask=np.ones(fields.shape[:3], bool),
        frequency=FREQUENCY,
        magnitude=np.abs(fields),
        phase=np.angle(fields),
        relative=True,
    )


def phase_error(found, true):
    return common_phase(aligned(found, true), true).std()


def test_the_first_estimate_finds_the_common_phase_and_the_medium():
    true = exact_fields()
    task = task_for(scan_of(measured(true)), 0)
    assert phase_error(task.measurement.signal, true) < 0.1
    expected = complex_permittivity(PERMITTIVITY, CONDUCTIVITY, FREQUENCY)
    assert task.estimates.eps_c == pytest.approx(expected, rel=0.15)


def test_neither_the_reference_phase_nor_the_order_reaches_the_method():
    fields, order = measured(exact_fields()), [3, 0, 5, 1, 4, 2]
    other = (fields * np.exp(-1j * np.angle(fields[..., :1])))[..., order]
    one, two = (task_for(scan_of(each), 0).measurement.signal for each in (fields, other))
    np.testing.assert_allclose(one[..., order], two, atol=1e-7)
    short = [*BRIEF, "schedule.steps=100"]
    one, two = (
        pifon.reconstruct(scan_of(f), "generalized", overrides=short) for f in (fields, other)
    )
    np.testing.assert_allclose(one.conductivity, two.conductivity, rtol=1e-6)
    np.testing.assert_allclose(one.b1plus[..., order], two.b1plus, rtol=1e-6)


@pytest.mark.accuracy
def test_weak_channels_that_are_missing_are_completed_with_their_absolute_phase(tmp_path):
    true = exact_fields()
    weak = np.abs(true) < np.percentile(np.abs(true), 15)
    path = save_nifti(tmp_path / "b1.nii", np.where(weak, 0, measured(true)), AFFINE)
    words = ["--b1", path, "--phase-kind", "relative", "--frequency", FREQUENCY, *SHORT]
    assert command("reconstruct", *words, "schedule.steps=700", "--out", tmp_path / "run") == 0
    maps = read_result(tmp_path / "run").maps
    assert np.median(maps.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.07)
    assert np.median(maps.permittivity) == pytest.approx(PERMITTIVITY, rel=0.07)
    assert phase_error(maps.b1plus, true) < 0.06
    assert np.abs(aligned(maps.b1plus, true) - true)[weak].mean() < 0.1 * np.abs(true[weak]).mean()
    assert nibabel.load(tmp_path / "run/b1plus.nii.gz").shape == true.shape
    assert "Transmit channels" in (tmp_path / "run/report.html").read_text()
    assert command("predict", tmp_path / "run", "--voxel-size", 3, "--out", tmp_path / "fine") == 0
    assert read_result(tmp_path / "fine").maps.b1plus.shape == (44, 40, 28, 6)


@pytest.mark.accuracy
def test_a_simulated_array_shows_an_inclusion(simulate):
    body = "{kind:cylinder,size:[150,150,140],permittivity:50,conductivity:0.5}"
    core = "{kind:cylinder,size:[64,64,140],centre:[20,10,0],permittivity:70,conductivity:1.1}"
    grid = ["phantom.voxel_size=7", "phantom.grid=[22,22,20]", "phantom.keep=[22,22,12]"]
    scan, truth = simulate(
        "phantom=array", "phantom.channels=6", *grid, f"phantom.shapes=[{body},{core}]"
    )
    maps = pifon.reconstruct(scan, "generalized", overrides=[*SHORT, "schedule.steps=600"])
    for true in (0.5, 1.1):
        assert np.median(maps.conductivity[truth.conductivity == true]) == pytest.approx(
            true, rel=0.15
        )
    assert score(maps, truth)["common_phase"] < 0.04


@pytest.mark.accuracy
def test_solved_completes_the_channels_in_any_order_and_with_any_reference(tmp_path, wrong_start):
    true = exact_fields()
    weak, order = np.abs(true) < np.percentile(np.abs(true), 15), [3, 0, 5, 1, 4, 2]
    fields = np.where(weak, np.nan, measured(true))
    maps = pifon.reconstruct(scan_of(fields), "solved", out=tmp_path / "run")
    assert np.median(maps.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.04)
    assert np.mean(np.abs(maps.permittivity - PERMITTIVITY) < 2 * maps.permittivity_sd) > 0.9
    assert phase_error(maps.b1plus, true) < 0.06
    assert np.abs(aligned(maps.b1plus, true) - true)[weak].mean() < 0.1 * np.abs(true[weak]).mean()
    assert "Uncertainty of the permittivity" in (tmp_path / "run/report.html").read_text()
    assert command("predict", tmp_path / "run", "--voxel-size", 3, "--out", tmp_path / "fine") == 0
    assert read_result(tmp_path / "fine").maps.b1plus.shape == (44, 40, 28, 6)
    other = pifon.reconstruct(scan_of(measured(fields[..., order], snr=np.inf, seed=1)), "solved")
    assert np.median(other.conductivity) == pytest.approx(np.median(maps.conductivity), rel=0.01)


@pytest.mark.accuracy
def test_a_head_at_7_tesla_gets_solved_and_the_networks_warn(third_party):
    folder = third_party / "head-7t"
    files = {"b1": "channels", "mask": "mask", "labels": "synthseg"}
    scan = pifon.load(**{k: folder / f"{v}.nii.gz" for k, v in files.items()}, **OPTIONS)
    scan = replace(scan, phase=scan.phase[..., ::2], magnitude=scan.magnitude[..., ::2])
    unlabelled = task_for(replace(scan, labels=None), 0)
    assert chosen_by_auto(unlabelled.measurement) == "solved"
    maps, truth = pifon.reconstruct(scan), np.load(folder / "truth.npz")
    for name in ("conductivity", "permittivity"):
        for tissue in (1, 2, 3):
            where = truth["scored"] & (truth["tissue"] == tissue)
            true = float(np.median(truth[name][where]))
            assert np.median(getattr(maps, name)[where]) == pytest.approx(true, rel=0.12)
    poor = pifon.reconstruct(scan, "generalized", overrides=BRIEF)
    assert any("looks like anatomy" in warning for warning in poor.warnings)


def test_a_loop_has_the_field_of_biot_and_savart_on_its_axis():
    loops = Loops(count=4, radius=120, diameter=80)
    fields = solve_fields(np.ones((5, 5, 5), complex), np.full(3, 0.002), 1e6, loops)["b1plus"]
    on_axis = MU0 * 0.04**2 / (2 * (0.04**2 + 0.12**2) ** 1.5)
    np.testing.assert_allclose(fields[2, 2, 2], on_axis / 2 * 1j ** np.arange(4), rtol=0.01)


def test_every_form_of_the_channels_is_read_alike(tmp_path):
    fields = measured(exact_fields(4))
    fields = fields * np.exp(-1j * np.angle(fields[..., :1]))  # the first phase is all zero

    def files(name, array):
        return [save_nifti(tmp_path / f"{name}{n}.nii", array[..., n], AFFINE) for n in range(4)]

    magnitudes = save_nifti(tmp_path / "m.nii", np.abs(fields), AFFINE)
    counts = np.round((np.angle(fields) + np.pi) / (2 * np.pi) * 4096) % 4096
    np.save(tmp_path / "b1.npy", fields)
    forms = [
        {"b1": tmp_path / "b1.npy", "voxel_size": 6},
        {"b1": files("b", fields)},
        {"magnitude": files("m", np.abs(fields)), "phase": files("p", np.angle(fields))},
        {"magnitude": magnitudes, "phase": files("d", np.angle(fields, deg=True))},
        {"magnitude": magnitudes, "phase": save_nifti(tmp_path / "s.nii", counts, AFFINE)},
        {"real": files("r", fields.real), "imaginary": files("i", fields.imag)},
    ]
    for form in forms:
        scan = pifon.load(**form, **OPTIONS)
        assert scan.relative and scan.mask.all()
        np.testing.assert_allclose(aligned(scan.signal, fields), fields, rtol=2e-3)


def test_a_unit_that_the_wraps_contradict_is_warned_of(tmp_path):
    fields = measured(exact_fields(4))
    magnitude = save_nifti(tmp_path / "m.nii", np.abs(fields), AFFINE)
    phase = save_nifti(tmp_path / "p.nii", np.angle(fields, deg=True), AFFINE)
    scan = pifon.load(magnitude=magnitude, phase=phase, phase_units="radians", **OPTIONS)
    assert "phase-unit" in scan.warning_codes


def test_without_a_mask_the_noise_around_the_body_is_left_out(tmp_path):
    body = np.linalg.norm(coordinates(SHAPE, SIDE), axis=0) < 0.055
    path = save_nifti(tmp_path / "b.nii", measured(exact_fields() * body[..., None]), AFFINE)
    assert np.mean(pifon.load(b1=path, **OPTIONS).mask != body) < 0.01


def test_a_channel_counts_less_where_it_is_weak_and_noisier():
    true = exact_fields()
    weak = np.abs(true) < np.percentile(np.abs(true), 20)
    noisy = true + np.where(weak, 0.1, 0.01) * np.random.default_rng(0).normal(size=true.shape)
    weights = channel_weights(scan_of(noisy))
    assert np.median(weights[weak]) < 0.1 * np.median(weights[~weak])


def test_what_cannot_work_is_refused_or_warned_of(tmp_path):
    true = exact_fields()
    copies = true[..., :1] * np.arange(1, 7)
    refused = {
        "1 are independent": (scan_of(measured(copies)), "auto"),
        "takes one transmit channel": (scan_of(measured(true)), "helmholtz"),
        "add --conjugate": (scan_of(measured(true).conj()), "auto"),
    }
    for cause, (scan, variant) in refused.items():
        with pytest.raises(pifon.InputError, match=cause):
            pifon.reconstruct(scan, variant, overrides=BRIEF)
    few = scan_of(measured(true[..., :3] @ np.random.default_rng(0).normal(size=(3, 6))))
    assert any("3 are independent" in w for w in pifon.reconstruct(few, overrides=BRIEF).warnings)

    one = save_nifti(tmp_path / "one.nii", true[..., 0], AFFINE)
    with pytest.raises(pifon.InputError, match="has one channel"):
        pifon.load(b1=one, **OPTIONS)
    with pytest.raises(pifon.InputError, match="--phase-kind relative"):
        pifon.load(b1=[one, one], frequency=FREQUENCY)
    with pytest.raises(pifon.InputError, match="one shape"):
        replace(few, magnitude=None)


def test_the_order_of_the_channels_changes_nothing():
    fields, order = measured(exact_fields()), np.random.default_rng(0).permutation(6)
    first, second = (pifon.reconstruct(scan_of(f), "solved") for f in (fields, fields[..., order]))
    np.testing.assert_allclose(second.conductivity, first.conductivity, rtol=0.005)
    np.testing.assert_allclose(np.abs(second.b1plus), np.abs(first.b1plus[..., order]), rtol=0.005)
