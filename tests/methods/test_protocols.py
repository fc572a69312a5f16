"""Filters, zero filling, imperfect guides and regions, on a small head from a finer grid."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from helpers import SMALL_HEAD
from scipy import fft, ndimage

import pifon
from pifon.data.image import Image
from pifon.data.kspace import KSpace
from pifon.data.remarks import code_of
from pifon.io.result import read_result
from pifon.methods.solved.noise.errors import Errors
from pifon.preprocess.anatomy.companions import with_labels, with_magnitude
from pifon.preprocess.estimates.local_fits import estimate
from pifon.preprocess.phase.faults import has_bands, remaining_faults
from pifon.preprocess.phase.kspace import find_kspace
from pifon.preprocess.tools.unwrap import unwrap, wrapped
from pifon.report import diagnostics
from pifon.report.metrics import nrmse

LABELLED = [*SMALL_HEAD, "phantom.labels=true", "phantom.acquisition.contrast=bssfp"]
GOOD = 0.14  # NRMSE with labels


def error(maps, truth):
    inner = ndimage.binary_erosion(truth.mask)
    return nrmse(maps.conductivity[inner], truth.conductivity[inner])


def acquired(response, blank):
    """A noisy ball on 64³ voxels, through `response(kx, ky, kz)`."""
    radius = np.linalg.norm(np.indices((64,) * 3) - 31.7, axis=0)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *radius.shape))
    image = (26 - radius).clip(0, 1) * np.exp(1e-3j * radius**2) + noise[0] + 1j * noise[1]
    image = fft.ifftn(fft.fftn(image) * response(*np.ix_(*[2 * fft.fftfreq(64)] * 3)))
    return find_kspace(image * (radius < 29 if blank else 1), np.full(3, 0.002))


@pytest.mark.parametrize("blank", [False, True], ids=["air", "blanked air"])
def test_each_kind_of_sampling_is_found(blank):
    def hamming(*k):
        return np.prod(np.broadcast_arrays(*(0.54 + 0.46 * np.cos(np.pi * a) for a in k)), 0)

    assert acquired(lambda x, y, z: 1, blank) == KSpace()
    assert [window.taper for window in acquired(hamming, blank).windows] == [1, 1, 1]
    assert acquired(lambda x, y, z: np.hypot(y, z) <= 1, blank).shutter == (1, 2)
    filled = acquired(lambda x, y, z: (np.abs(x) <= 0.5) & (np.abs(y) <= 0.5), blank)
    assert filled.coarseness == pytest.approx([2, 2, 1], rel=0.15)
    partial = acquired(lambda x, y, z: y > -0.5, blank)
    assert [window.partial for window in partial.windows] == pytest.approx([1, 0.75, 1], abs=0.03)
    assert "partial Fourier of 0.7" in partial.described(np.full(3, 0.002))


@pytest.mark.long
@pytest.mark.accuracy
def test_a_filtered_head_needs_its_point_spread(simulate):
    scan, truth = simulate(*LABELLED, "phantom.acquisition.window=1")
    maps = pifon.reconstruct(scan)
    assert "a filter" in dict(maps.findings)["K-space"]
    ignored = error(pifon.reconstruct(replace(scan, kspace=None)), truth)
    assert error(maps, truth) < min(0.25, 0.6 * ignored)

    # Its noise is smooth, and a poor fit is told from a good one all the same.
    assert "misfit" not in maps.warning_codes
    poor = replace(maps, phase=ndimage.gaussian_filter(np.nan_to_num(maps.phase), 1))
    assert "misfit" in map(code_of, diagnostics.after(scan, estimate(scan), poor))


@pytest.mark.long
def test_a_smooth_foreign_phase_is_blamed_on_an_array_only_in_a_head(simulate):
    scan = simulate(*LABELLED)[0]
    foreign = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=scan.mask.shape), 4)
    foreign *= 0.12 / foreign.std()
    disturbed = pifon.reconstruct(replace(scan, phase=scan.phase + foreign))
    assert "receive-array" in disturbed.warning_codes
    # With a thirtieth of that curvature, the body conducts as little as oil does.
    oil = pifon.reconstruct(replace(scan, phase=(scan.phase + foreign) / 30))
    assert "receive-array" not in oil.warning_codes


@pytest.mark.long
@pytest.mark.accuracy
def test_a_coarse_b1_map_with_errors_of_its_own_does_no_harm(simulate):
    scan, truth = simulate(*LABELLED, "phantom.acquisition.b1_map=2")
    b1_map = scan.original("magnitude")
    shading = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=b1_map.values.shape), 3)
    shaded = b1_map._replace(values=b1_map.values * (1 + 0.01 * shading / shading.std()))
    without = error(pifon.reconstruct(replace(scan, magnitude=None)), truth)
    assert error(pifon.reconstruct(with_magnitude(scan, shaded)), truth) < min(without + 0.01, GOOD)


@pytest.mark.long
@pytest.mark.accuracy
def test_a_zero_filled_head_is_mapped_on_its_own_grid(simulate):
    scan, truth = simulate(*LABELLED, "phantom.acquisition.zero_filling=2")
    maps = pifon.reconstruct(scan)
    assert "zero filling from voxels of" in dict(maps.findings)["K-space"]
    assert maps.conductivity.shape == scan.phase.shape and error(maps, truth) < GOOD
    assert not any("interpolated" in warning for warning in maps.warnings)


@pytest.mark.long
@pytest.mark.accuracy
def test_ringing_needs_the_spectrum_of_the_errors(simulate, monkeypatch):
    scan, truth = simulate(*LABELLED)
    depth = ndimage.distance_transform_edt(scan.mask)
    scan = replace(scan, phase=scan.phase + 0.01 * np.cos(2.6 * depth))
    weighed = error(pifon.reconstruct(scan), truth)

    def white(errors, residual, *_):
        level = (errors.weights * errors.mean.detail(residual) ** 2).mean()
        return replace(errors, spectrum=level * torch.ones_like(errors.box.k_squared))

    monkeypatch.setattr(Errors, "with_spectrum", white)
    assert weighed < 0.15 < error(pifon.reconstruct(scan), truth)


@pytest.mark.long
@pytest.mark.accuracy
def test_a_reference_gives_back_the_csf_that_the_labels_lack(simulate):
    scan, truth = simulate(*SMALL_HEAD, "phantom.labels=true", "phantom.reference=true")
    labels = scan.original("labels")
    thin = (labels.values == 3) & ~ndimage.binary_opening(labels.values == 3, iterations=2)
    scan = with_labels(scan, Image(np.where(thin, 4, labels.values), labels.affine))
    together = error(pifon.reconstruct(scan), truth)
    assert together < 0.8 * error(pifon.reconstruct(replace(scan, reference=None)), truth)


@pytest.mark.long
def test_a_slight_change_of_the_mask_or_the_labels_changes_little(simulate):
    scan = simulate(*LABELLED)[0]
    labels, mask = scan.original("labels"), scan.mask.copy()
    mask[..., : np.nonzero(mask)[2].min() + 1] = False
    nudged = labels.affine.copy()
    nudged[:3, 3] += 1e-5
    first, *others = (
        pifon.reconstruct(each)
        for each in (
            scan,
            with_labels(scan, labels._replace(affine=nudged)),
            replace(scan, mask=mask),
        )
    )
    for maps in others:
        assert nrmse(maps.conductivity[mask], first.conductivity[mask]) < 0.03
        assert nrmse(maps.conductivity_sd[mask], first.conductivity_sd[mask]) < 0.1


@pytest.fixture(scope="module")
def patient(simulate):
    lesion = "phantom.lesion={diameter:34,centre:[-34,-18,0],permittivity:70,conductivity:1.0}"
    scan, truth = simulate(*SMALL_HEAD, "phantom.labels=true", lesion)
    return scan, np.abs(truth.conductivity - 1) < 0.01, truth


@pytest.mark.long
@pytest.mark.accuracy
def test_a_lesion_that_no_guide_shows_is_listed_where_it_is(patient, simulate):
    scan, inside, _ = patient
    inside = ndimage.binary_opening(inside)
    maps = pifon.reconstruct(scan)
    assert maps.conductivity[inside].mean() == pytest.approx(1, rel=0.25)
    same_label = scan.mask & (scan.labels == np.bincount(scan.labels[inside]).argmax())
    assert maps.conductivity[inside].mean() > 1.5 * np.median(maps.conductivity[same_label])
    centre = 1e3 * scan.grid.affine @ np.append(np.argwhere(inside).mean(0), 1)
    assert [maps.departures[0][axis] for axis in "xyz"] == pytest.approx(centre[:3], abs=6)
    assert maps.departure[inside].mean() > 3
    assert not pifon.reconstruct(simulate(*SMALL_HEAD, "phantom.labels=true")[0]).departures


@pytest.mark.long
@pytest.mark.accuracy
def test_each_of_hundreds_of_regions_gets_an_interval(patient, tmp_path):
    scan, inside, truth = patient
    lesion = ndimage.binary_dilation(ndimage.binary_opening(inside)) & (truth.conductivity > 0.66)
    parcels = 2 + np.ravel_multi_index(tuple(np.indices(lesion.shape) // 4), (20, 20, 20))
    maps = pifon.reconstruct(replace(scan, regions=np.where(lesion, 1, parcels)), out=tmp_path)
    rows = maps.region_values
    assert len(rows) > 200
    np.testing.assert_equal(read_result(tmp_path).maps.region_values, rows)  # some ratios are NaN
    own = (truth.conductivity[scan.mask & (maps.regions == row["region"])] for row in rows)
    true = list(map(np.median, own))  # as a region's value is a median
    held = [
        r["conductivity_low"] < t < r["conductivity_high"] for r, t in zip(rows, true, strict=True)
    ]
    assert rows[0]["conductivity"] == pytest.approx(true[0], rel=0.15) and np.mean(held) > 0.85
    with h5py.File(tmp_path / "result.h5") as file:
        assert len(file["region_values/conductivity_low"]) == len(rows)
    assert "<h2>Regions</h2>" in (tmp_path / "report.html").read_text()


def test_a_band_is_not_blamed_on_the_receive_coils():
    x, y, _ = np.indices((40, 40, 12)) - 19.5
    noise, mask = np.random.default_rng(0).normal(0, 0.1, x.shape), np.ones(x.shape, bool)
    band, fringe = np.pi * (x + y / 3 > 14) + noise, np.arctan2(y, x) + noise
    assert remaining_faults(unwrap(wrapped(band), mask)) == []
    assert has_bands(unwrap(wrapped(band), mask)) and not has_bands(unwrap(wrapped(fringe), mask))
    assert "receive channels" in remaining_faults(unwrap(wrapped(fringe), mask))[0]
