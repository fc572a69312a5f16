"""What should not matter to `variant=solved` leaves no trace, and the fit ends by its own rule."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FREQUENCY, INCLUSION, SMALL_HEAD, coordinates, uniform_scan
from scipy import ndimage

import pifon
from pifon.data.image import Image
from pifon.physics.medium import complex_permittivity, vacuum_wavenumber
from pifon.preprocess.anatomy.companions import with_magnitude
from pifon.report.metrics import nrmse

SEEDS = range(2)
ROUNDING = 0.01  # of the map: a last bit can end a round one step earlier or later


def solved(scan, *overrides):
    return pifon.reconstruct(scan, "solved", overrides=overrides)


def difference(maps, other):
    return nrmse(maps.conductivity[maps.mask], other.conductivity[other.mask])


def with_ramp(scan, ramp):
    points = np.stack(coordinates(scan.mask.shape, scan.grid.spacing), -1)
    return replace(scan, phase=scan.phase + points @ ramp)


@pytest.fixture(scope="module")
def inclusion(simulate):
    scan, truth = simulate(*INCLUSION, "phantom.phase_kind=transceive")
    return replace(scan, labels=1 + (truth.conductivity == 1))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_ramp_along_any_axis_changes_only_the_reported_ramp(inclusion, seed):
    scan = replace(inclusion, magnitude=None) if seed else inclusion
    ramp = np.random.default_rng(seed).normal(0, 10, 3)
    first, second = solved(scan), solved(with_ramp(scan, ramp))
    assert difference(first, second) < ROUNDING
    before, after = (
        np.array([float(word.strip(",")) for word in maps.finding("ramp").split()[:3]])
        for maps in (first, second)
    )
    assert after - before == pytest.approx(2 * ramp / 1e3, abs=2e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.accuracy
def test_two_balls_keep_their_values_whatever_lies_between_their_phases(seed, wrong_start):
    rng, shape = np.random.default_rng(seed), (24, 24, 24)
    radius = np.linalg.norm(coordinates(shape, 0.005), axis=0)
    phases = []
    for conductivity in (0.4, 1.2):
        k = vacuum_wavenumber(FREQUENCY) * np.sqrt(
            complex_permittivity(63, conductivity, FREQUENCY)
        )
        phases.append(np.angle(np.sin(k * radius) / (k * radius)) + rng.normal(0, 1e-3, shape))
    grid, mask = pifon.Grid.regular((48, 24, 24), 0.005), np.tile(radius < 0.052, (2, 1, 1))
    scan = pifon.Measurement(
        grid=grid, mask=mask, frequency=FREQUENCY, phase=np.concatenate(phases), transceive=True
    )
    offsets = np.repeat(rng.uniform(-10, 10, 2), 24)[:, None, None]
    first, second = solved(scan), solved(replace(scan, phase=scan.phase + offsets))
    assert difference(first, second) < ROUNDING
    medians = [np.nanmedian(half) for half in np.split(second.conductivity, 2)]
    assert medians == pytest.approx([0.4, 1.2], rel=0.05)
    assert np.nanstd(second.phase - first.phase - offsets) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("coarse", [False, True], ids=["in each voxel", "on its own grid"])
def test_the_scale_of_a_b1_map_changes_only_the_stored_field(inclusion, coarse):
    def scaled(factor):
        if not coarse:
            return replace(inclusion, magnitude=factor * inclusion.magnitude)
        values = factor * inclusion.magnitude[::2, ::2]
        return with_magnitude(inclusion, Image(values, inclusion.grid.affine * [2, 2, 1, 1]))

    factor = 10 ** np.random.default_rng(int(coarse)).uniform(-8, 8)
    first, second = solved(scaled(1)), solved(scaled(factor))
    assert difference(first, second) < ROUNDING
    np.testing.assert_allclose(second.b1plus, factor * first.b1plus, rtol=ROUNDING)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_and_direction_of_the_axes_change_nothing(inclusion, seed):
    rng = np.random.default_rng(seed)
    order, flipped = rng.permutation(3), rng.integers(3)
    affine = inclusion.grid.affine[:, [*order, 3]]
    shape = tuple(np.array(inclusion.mask.shape)[order].tolist())
    affine[:, 3] += affine[:, flipped] * (shape[flipped] - 1)
    affine[:, flipped] *= -1

    def move(array):
        return np.flip(array.transpose(order), flipped)

    stored = solved(inclusion.moved(pifon.Grid(shape, affine), move))
    np.testing.assert_allclose(
        stored.conductivity, move(solved(inclusion).conductivity), rtol=ROUNDING
    )


@pytest.mark.long
@pytest.mark.accuracy
def test_a_head_at_low_field_converges_with_a_steep_ramp(simulate):
    scan, truth = simulate(*SMALL_HEAD, "phantom.labels=true", "phantom.frequency=64e6")
    maps, inner = solved(with_ramp(scan, np.array([2, -1.5, 7]))), ndimage.binary_erosion(scan.mask)
    assert nrmse(maps.conductivity[inner], truth.conductivity[inner]) < 0.23
    assert "not-converged" not in maps.warning_codes
    assert np.all(np.diff([row["objective"] for row in maps.history]) <= 0)
    longer = solved(scan, "variant.iterations=160", "variant.tolerance=0.03")
    assert len(longer.history) > len(maps.history)
    for row, other in zip(maps.tissues, longer.tissues, strict=True):
        if row["label"] in (3, 4, 5):  # CSF, grey matter and white matter
            assert row["conductivity"] == pytest.approx(other["conductivity"], rel=0.02)


def test_a_fit_that_runs_out_of_steps_says_so(inclusion):
    assert "not-converged" in solved(inclusion, "variant.iterations=1").warning_codes
    assert "not-converged" not in solved(inclusion).warning_codes


def test_a_priors_spread_is_a_key(inclusion):
    narrow = solved(inclusion, "variant.priors.contrast=1e-4", "variant.priors.anomaly=0.01")
    values = [row["conductivity"] for row in narrow.tissues]
    assert values[1] < 1.5 * values[0]  # it is truly 2.9 times as high


@pytest.mark.long
def test_the_stored_labels_move_with_the_fit_unless_registration_is_off(inclusion):
    core = inclusion.labels == 2
    off = replace(
        inclusion, labels=np.roll(inclusion.labels, 1, 1), regions=np.roll(1 * core, 1, 1)
    )
    maps, held = solved(off), solved(replace(off, guides_may_move=False))
    for moved in (maps.labels == 2, maps.regions == 1):
        assert np.argwhere(moved).mean(0) == pytest.approx(np.argwhere(core).mean(0), abs=0.2)
    assert held.registration is None and held.finding("shift") is None
    np.testing.assert_array_equal(held.labels, off.labels)


def test_a_value_that_no_tissue_has_is_marked():
    scan = uniform_scan((24, 22, 20), snr=500)
    squares = sum(axis**2 for axis in coordinates(scan.mask.shape, 0.006))
    # The potential of a source of 9 S/m, which is 24 mm across.
    source = np.where(squares < 0.012**2, squares - 3 * 0.012**2, -2 * 0.012**3 / squares**0.5) / 6
    disturbed = replace(scan, magnitude=None, phase=scan.phase + 9 * 1010 * source)
    maps = solved(disturbed, "variant.discount_outliers=false")
    high = maps.conductivity > 4
    assert high.any() and "implausible-value" in maps.warning_codes
    assert np.all(maps.conductivity_sd[high] >= maps.conductivity[high] / 2)
