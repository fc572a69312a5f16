"""The body below the neck, simulated on a finer grid and in another coil than the fit assumes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import pifon
from pifon.field.axial_field import flux_of
from pifon.field.lattice import Lattice
from pifon.report.metrics import nrmse

TORSO = "phantom=torso", "phantom.voxel_size=10", "phantom.slices=14", "phantom.seed=1"


def errors_of(maps, truth, scale=1.0):
    """The NRMSE, and the relative error of muscle."""
    inner = ndimage.binary_erosion(truth.mask)
    muscle = inner & np.isclose(truth.conductivity, 0.72 * scale, rtol=0.01)
    of_muscle = np.median(maps.conductivity[muscle]) / (0.72 * scale) - 1
    return nrmse(maps.conductivity[inner], truth.conductivity[inner]), of_muscle


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("scale, legs", [(0.7, False), (1.3, False), (1.0, True)])
def test_the_map_follows_the_true_conductivity_and_not_the_models(simulate, scale, legs):
    scan, truth = simulate(*TORSO, f"phantom.conductivity_scale={scale}", f"phantom.legs={legs}")
    maps = pifon.reconstruct(scan)
    overall, of_muscle = errors_of(maps, truth, scale)
    assert overall < 0.25 and abs(of_muscle) < 0.1, (overall, of_muscle)
    assert "a body" in maps.finding("anatomy") and "receive-array" not in maps.warning_codes


@pytest.mark.long
def test_without_a_fat_fraction_the_run_asks_for_one_and_a_key_overrules_the_anatomy(simulate):
    scan, truth = simulate(*TORSO, "phantom.conductivity_scale=1.3")
    maps = pifon.reconstruct(replace(scan, fat_fraction=None))
    assert "Dixon" in maps.warnings[maps.warning_codes.index("no-fat-fraction")]
    within = np.abs(maps.conductivity - truth.conductivity) < 2 * maps.conductivity_sd
    assert within[truth.mask].mean() > 0.8
    as_head = pifon.reconstruct(scan, overrides=["variant.anatomy=head", "variant.iterations=1"])
    assert as_head.finding("anatomy") is None


@pytest.mark.parametrize("sense", [1, -1])
def test_the_flux_of_a_known_bz_cancels_that_of_a_field_without_curl(sense):
    # B = ∇(x z²) − ∇(x³ / 3) has no curl and no divergence, so it drives no current.
    lattice = Lattice(np.ones((5, 6, 7), bool), np.array([1.0, 2.0, 1.5]))
    x, _, z = (np.indices((7, 8, 9)) - 1) * lattice.spacing[:, None, None, None]
    flux = flux_of(lattice, np.array([0, 0, sense]), np.eye(3)[0], sense * 2 * x * z)
    x, z = (each[1:-1, 1:-1, 1:-1].ravel() for each in (x, z))
    # B± = (z² − x²) / 2 has the flux (−x, ∓ i x, z), here on the faces ahead of the voxels.
    np.testing.assert_allclose(flux, [x + 0.5, sense * 1j * x, -z - 0.75], atol=1e-5)
