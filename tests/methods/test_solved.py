import itertools
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import CONDUCTIVITY, INCLUSION, PERMITTIVITY, uniform_scan

import pifon
from pifon.io.result import read_result
from pifon.methods import checkpoints
from pifon.report import verdict


def test_a_solve_that_does_not_converge_is_reported_and_leaves_no_result(tmp_path):
    with pytest.raises(pifon.ConvergenceError, match="did not converge"):
        overrides = ["variant.solver_iterations=1"]
        pifon.reconstruct(uniform_scan(snr=100), "solved", overrides=overrides, out=tmp_path)
    assert not (tmp_path / "result.h5").exists()


@pytest.mark.parametrize("shape, missing", [((20, 18, 16), 0.5), ((40, 36, 1), 0)])
@pytest.mark.accuracy
def test_a_uniform_medium_stays_uniform(shape, missing, wrong_start):
    clean = uniform_scan(shape)
    maps = pifon.reconstruct(
        clean, "solved", overrides=["noise.snr=200", f"noise.missing={missing}"]
    )
    assert np.abs(maps.conductivity / CONDUCTIVITY - 1).mean() < 0.05
    assert np.abs(maps.permittivity / PERMITTIVITY - 1).mean() < 0.05
    assert np.abs(maps.b1plus - clean.signal).mean() < 0.004 * clean.magnitude.max()
    assert set(maps.warning_codes) <= {"few-slices"} and len(maps.compartments) == 1


@pytest.fixture(scope="module")
def inclusion(simulate):
    """A full-wave simulation: the scan, and where the inclusion of 1 S/m lies in 0.35 S/m."""
    scan, truth = simulate(*INCLUSION, "phantom.phase_kind=transceive")
    return scan, truth.conductivity == 1


@pytest.mark.long
@pytest.mark.accuracy
def test_labels_give_tissue_values_and_invent_no_contrast(inclusion, tmp_path):
    scan, core = inclusion
    labels = np.where(core, 2, scan.mask * 1)
    labels[5:11, 8:16, 9:17] = 3  # nothing is there
    maps = pifon.reconstruct(replace(scan, labels=labels), out=tmp_path)
    body, inner, drawn = maps.tissues
    assert (body["conductivity"], inner["conductivity"]) == pytest.approx((0.35, 1), rel=0.08)
    assert drawn["conductivity"] == pytest.approx(body["conductivity"], rel=0.1)
    for tissue, true in (body, 0.35), (inner, 1):
        assert (
            0.6 * true
            < tissue["conductivity_low"]
            < true
            < tissue["conductivity_high"]
            < 1.4 * true
        )
    assert "misregistered" not in maps.warning_codes
    assert body["conductivity_std"] < inner["conductivity_std"]
    assert read_result(tmp_path).maps.tissues == maps.tissues
    with h5py.File(tmp_path / "result.h5") as file:
        assert "model error" in file["tissues"].attrs["uncertainty"]
    assert "partial volumes and model error" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("guide", ["labels", "reference"])
@pytest.mark.accuracy
def test_guidance_that_leaves_an_inclusion_out_does_not_hide_it(inclusion, guide):
    scan, core = inclusion
    halves = 1 + (np.indices(core.shape)[0] < 10)
    maps = pifon.reconstruct(
        replace(scan, **{guide: halves if guide == "labels" else 1.0 * halves})
    )
    assert maps.conductivity[core].mean() == pytest.approx(1, rel=0.25)
    assert np.median(maps.conductivity[scan.mask & ~core]) == pytest.approx(0.35, rel=0.1)


def test_a_weakly_guided_map_says_that_no_departures_were_sought(inclusion):
    scan, core = inclusion
    part = core & (np.indices(core.shape)[2] < np.percentile(np.nonzero(core)[2], 25))
    maps = pifon.reconstruct(replace(scan, labels=1 + part))
    assert maps.finding("guides") and maps.departure is None
    assert "were not sought" in verdict.found(maps)


@pytest.mark.accuracy
def test_misregistered_labels_are_moved_back_and_told(inclusion):
    scan, core = inclusion
    maps = pifon.reconstruct(replace(scan, labels=1 + np.roll(core, 1, axis=1)))
    assert any("toward −y to match the phase" in warning for warning in maps.warnings)
    centre = scan.grid.affine @ np.append(np.argwhere(core).mean(0), 1)
    assert maps.registration @ centre - centre == pytest.approx([0, -0.005, 0, 0], abs=0.001)
    assert np.abs(maps.conductivity - np.where(core, 1, 0.35))[scan.mask].mean() < 0.03


@pytest.mark.long
@pytest.mark.accuracy
def test_a_single_label_gets_the_value_of_most_of_its_voxels(inclusion):
    scan, core = inclusion
    maps = pifon.reconstruct(replace(scan, labels=scan.mask * 1))
    assert maps.tissues[0]["conductivity"] == pytest.approx(0.35, rel=0.1)
    assert maps.conductivity[core].mean() == pytest.approx(1, rel=0.3)


@pytest.mark.long
def test_a_permittivity_that_the_data_leave_open_is_flagged(tmp_path):
    labels = np.ones((20, 18, 16), int)
    labels[9:11, 8:10, 7:9] = 5
    maps = pifon.reconstruct(uniform_scan(snr=100, labels=labels), out=tmp_path)
    assert [row["permittivity_determined"] for row in maps.tissues] == [True, False]
    assert not any("label 5" in warning for warning in maps.warnings)  # it has only 8 voxels
    assert "not determined" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("kind", ["labels", "reference"])
@pytest.mark.accuracy
def test_a_large_body_is_fitted_on_a_coarser_grid_and_lines_up(kind, wrong_start):
    clean = uniform_scan((37, 34, 32), 0.003)
    guide = {kind: 1 + (np.indices(clean.mask.shape)[0] > 17)}
    scan = uniform_scan((37, 34, 32), 0.003, snr=200, **guide)
    maps = pifon.reconstruct(scan, overrides=["variant.most_voxels=6000"])
    assert any("voxels of 6 × 6 × 6 mm" in warning for warning in maps.warnings)
    assert np.abs(maps.conductivity / CONDUCTIVITY - 1).mean() < 0.03
    terms = [term[2:-2, 2:-2, 2:-2].ravel() for term in (clean.signal, *np.gradient(clean.signal))]
    fitted = maps.b1plus[2:-2, 2:-2, 2:-2].ravel()
    scale, *shift = np.linalg.lstsq(np.transpose(terms), fitted)[0]
    assert abs(scale - 1) < 0.01 and np.abs(shift).max() < 0.03  # voxels


@pytest.mark.accuracy
def test_the_phase_alone_gives_the_conductivity_without_bias(inclusion):
    scan, core = inclusion
    maps = pifon.reconstruct(replace(scan, magnitude=None, labels=1 + core))
    assert maps.permittivity is None
    assert [row["conductivity"] for row in maps.tissues] == pytest.approx((0.35, 1), rel=0.1)


@pytest.mark.accuracy
def test_a_structure_that_only_the_guidance_has_is_left_out(inclusion):
    scan, core = inclusion
    ball = np.linalg.norm(np.moveaxis(np.indices(core.shape), 0, -1) - (7, 10, 13), axis=-1) < 2.6
    maps = pifon.reconstruct(replace(scan, labels=1 + (core | ball)))
    assert maps.conductivity[ball].mean() == pytest.approx(0.35, rel=0.15)
    assert maps.conductivity[core].mean() == pytest.approx(1, rel=0.15)
    assert any("a structure that the field does not have" in text for text in maps.warnings)


@pytest.mark.accuracy
def test_a_ragged_mask_with_tiny_labels_is_fitted(inclusion):
    scan, core = inclusion
    rng, labels = np.random.default_rng(0), 1 + core
    mask = scan.mask & (rng.random(core.shape) > 0.03)
    mask[0, 0, 0] = mask[1, 20, 3] = True  # stray, and not measured
    labels[5, 12, 12], labels[14, 3:5, 12] = 7, 8
    maps = pifon.reconstruct(replace(scan, mask=mask, labels=labels))
    assert np.isfinite(maps.conductivity[mask]).all()
    assert [row["conductivity"] for row in maps.tissues[:2]] == pytest.approx((0.35, 1), rel=0.1)
    assert not maps.tissues[2]["conductivity_determined"]


@pytest.mark.parametrize("saves", [2, 30])
@pytest.mark.long
def test_a_stopped_fit_resumes_to_the_same_maps(inclusion, tmp_path, monkeypatch, saves):
    def stop_once(keeper, calls=itertools.count(1)):  # noqa: B008
        if next(calls) == saves:
            raise KeyboardInterrupt

    scan = replace(inclusion[0], labels=1 + inclusion[1])
    whole = pifon.reconstruct(scan)
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoints.Checkpoints, "saved", stop_once)
    with pytest.raises(KeyboardInterrupt):
        pifon.reconstruct(scan, out=tmp_path)
    rounds = checkpoints.load_checkpoint(tmp_path / "checkpoints/last.ckpt")["state"]["history"]
    assert bool(rounds) == (saves > 2)
    resumed = pifon.reconstruct(scan, out=tmp_path)
    np.testing.assert_array_equal(resumed.conductivity, whole.conductivity)
    assert resumed.history == whole.history
