"""A small head as a scanner makes it, simulated on a finer grid by the full-wave solver."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SMALL_HEAD
from scipy import ndimage

import pifon
from pifon.preprocess.anatomy.fractions import label_guide
from pifon.preprocess.tools.averaging import Voxels
from pifon.report.metrics import nrmse

pytestmark = pytest.mark.long

FAULTS = ["phantom.acquisition.ramp=0.02", "phantom.acquisition.pulsation=0.3"]
GOOD = 0.14  # NRMSE with labels


def error(maps, truth):
    inner = ndimage.binary_erosion(truth.mask)
    return nrmse(maps.conductivity[inner], truth.conductivity[inner])


@pytest.mark.accuracy
def test_a_head_with_a_ramp_and_pulsing_csf_is_mapped_from_its_phase(simulate):
    scan, truth = simulate(*SMALL_HEAD, *FAULTS, "phantom.labels=true")
    maps = pifon.reconstruct(scan)
    assert error(maps, truth) < GOOD
    ramp = [float(word.strip(",")) for word in dict(maps.findings)["Phase ramp"].split()[:3]]
    assert np.linalg.norm(ramp) == pytest.approx(0.02, rel=0.1)
    ventricles = ndimage.uniform_filter(np.nan_to_num(truth.conductivity), 3) > 1.5
    assert np.median(maps.weight[ventricles]) < 0.1 * np.nanmedian(maps.weight)
    assert np.nanmax(maps.weight) == 1


@pytest.fixture(scope="module")
def whole_model_error(simulate):
    scan, truth = simulate(*SMALL_HEAD, *FAULTS, "phantom.labels=true")
    return error(pifon.reconstruct(scan), truth)


@pytest.mark.parametrize(
    "changes, overrides",
    [
        ({"originals": {}}, []),
        ({}, ["variant.permittivity=1"]),  # which leaves the phase-only equation
        ({}, ["variant.fit_ramp=false"]),
        ({}, ["variant.discount_outliers=false"]),
    ],
    ids=["fractions", "modelled magnitude", "ramp", "robust loss"],
)
def test_that_head_needs_each_part_of_the_model(simulate, whole_model_error, changes, overrides):
    scan, truth = simulate(*SMALL_HEAD, *FAULTS, "phantom.labels=true")
    without = error(pifon.reconstruct(replace(scan, **changes), overrides=overrides), truth)
    assert whole_model_error < GOOD < without and without > 1.1 * whole_model_error


@pytest.mark.accuracy
def test_a_moved_reference_takes_its_labels_back_and_a_coarse_map_gives_permittivity(simulate):
    given = ["phantom.labels=true", "phantom.reference=true", "phantom.acquisition.b1_map=2"]
    scan, truth = simulate(*SMALL_HEAD, *given, "phantom.acquisition.motion=4")
    assert any("anatomical image is moved by" in note for note in scan.notes)
    maps = pifon.reconstruct(scan)
    assert error(maps, truth) < GOOD
    assert np.nanmean(maps.permittivity) == pytest.approx(np.nanmean(truth.permittivity), rel=0.15)
    ratio = np.abs(maps.b1plus) / np.abs(truth.b1plus)
    assert np.nanstd(ratio) < 0.01 * np.nanmean(ratio)


@pytest.mark.parametrize("guide", ["reference", "labels"])
def test_guidance_that_does_not_fit_has_no_say_and_the_run_says_so(simulate, guide):
    scan, truth = simulate(*SMALL_HEAD, "phantom.acquisition.image=false")
    wrong = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=scan.mask.shape), 1)
    guides = {"reference": 5 + wrong, "labels": 1 + (wrong > 0)}
    maps = pifon.reconstruct(replace(scan, **{guide: guides[guide]}))
    assert "guide-does-not-fit" in maps.warning_codes
    alone = pifon.reconstruct(scan, "solved")
    assert error(maps, truth) < error(alone, truth) + 0.02
    constant = replace(alone, conductivity=0 * truth.conductivity + np.nanmean(truth.conductivity))
    assert error(alone, truth) < 0.85 * error(constant, truth)


@pytest.mark.accuracy
@pytest.mark.parametrize("labels", [True, False])
def test_the_uncertainty_covers_the_error_and_is_not_much_larger(simulate, labels):
    given = "phantom.labels=true" if labels else "phantom.acquisition.contrast=t1"
    scan, truth = simulate(*SMALL_HEAD, given)
    maps, inner = pifon.reconstruct(scan), ndimage.binary_erosion(truth.mask)
    errors, sds = (
        (maps.conductivity - truth.conductivity)[inner],
        maps.conductivity_sd[inner],
    )
    guide = label_guide(simulate(*SMALL_HEAD, "phantom.labels=true")[0])
    fractions = guide.fractions(Voxels(scan.mask, scan.grid.affine))
    for label in (3, 4, 5):
        tissue = (fractions[guide.tissue_of[label]] > 0.8)[inner[scan.mask]]
        assert np.mean(np.abs(errors[tissue]) < 2 * sds[tissue]) > 0.85
    assert np.linalg.norm(sds) < 2 * np.linalg.norm(errors)
    published = {3: 2.143, 4: 0.587, 5: 0.342} if labels else {}
    rows = {row["label"]: row for row in maps.tissues}
    for label, true in published.items():
        assert (
            0.7 * true < rows[label]["conductivity_low"] < true < rows[label]["conductivity_high"]
        )


def test_the_uncertainty_grows_with_the_noise_and_can_be_turned_off(simulate):
    quick = {"overrides": ["variant.iterations=10"]}
    scans = [simulate(*SMALL_HEAD, "phantom.labels=true", f"noise.snr={n}")[0] for n in (50, 5)]
    clean, noisy = (pifon.reconstruct(scan, **quick) for scan in scans)
    spreads = [np.array([row["conductivity_std"] for row in m.tissues]) for m in (clean, noisy)]
    assert np.median(spreads[1] / spreads[0]) > 1.1
    assert np.nanmedian(noisy.conductivity_sd) > np.nanmedian(clean.conductivity_sd)
    without = pifon.reconstruct(
        scans[0], overrides=[*quick["overrides"], "variant.uncertainty=false"]
    )
    assert without.conductivity_sd is None
    np.testing.assert_array_equal(without.conductivity, clean.conductivity)
