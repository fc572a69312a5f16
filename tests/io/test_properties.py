import numpy as np
import pytest
from helpers import coordinates
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

import pifon
from pifon.preprocess.tools.unwrap import unwrap


@given(
    shape=st.tuples(*[st.integers(1, 5)] * 3),
    order=st.permutations(range(3)),
    sides=st.tuples(*[st.floats(0.5, 5) | st.floats(-5, -0.5)] * 3),
    tilt=st.tuples(*[st.floats(-0.3, 0.3)] * 3),
)
def test_reorienting_keeps_each_voxel_in_its_place_and_is_undone(shape, order, sides, tilt):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(tilt).as_matrix() @ np.diag(sides)[:, order]
    grid = pifon.Grid(shape, affine)
    places = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    expected = apply_affine(grid.xyz.affine, np.moveaxis(np.indices(grid.xyz.shape), 0, -1))
    for axis in range(3):
        moved = grid.to_xyz(places[..., axis])
        np.testing.assert_allclose(moved, expected[..., axis], atol=1e-9)
        np.testing.assert_array_equal(grid.from_xyz(moved), places[..., axis])
    assert grid.xyz.bore[2] > 0.8


@given(
    slopes=st.tuples(*[st.floats(-0.4, 0.4)] * 3),
    offset=st.floats(-20, 20),
    missing=st.floats(0, 0.7),
    slices=st.sampled_from([1, 8]),
    split=st.booleans(),
)
def test_unwrapping_restores_a_phase_up_to_one_number_of_turns(
    slopes, offset, missing, slices, split
):
    x, y, z = coordinates((24, 20, slices), 1)
    phase = offset + slopes[0] * x + slopes[1] * y + slopes[2] * z + 0.01 * x * y
    mask = (x**2 + y**2 < 110) & ~(split & (np.abs(x - 2) < 1))
    known = mask & (np.random.default_rng(0).random(x.shape) >= missing)
    unwrapped = unwrap(np.where(known, np.angle(np.exp(1j * phase)), np.nan), mask)
    np.testing.assert_array_equal(np.isfinite(unwrapped), known)
    turns = (unwrapped - phase)[known] / (2 * np.pi)
    np.testing.assert_allclose(turns, turns[0].round(), atol=1e-9)


def test_a_siemens_phase_loads_with_its_range_voxel_size_and_frequency(third_party):
    import nibabel

    path = third_party / "siemens-phase" / "Si_3_gre_field_magph_e2_ph.nii"
    magnitude = path.with_name("Si_2_gre_field_magph_e1.nii")
    scan, image = pifon.load(phase=path, magnitude=magnitude), nibabel.load(path)
    assert scan.frequency == pytest.approx(123.25483e6, abs=1)
    assert 1e3 * scan.grid.spacing == pytest.approx(image.header.get_zooms())
    assert 1e3 * scan.grid.spacing[2] == pytest.approx(3.6)
    turned = np.exp(2j * scan.phase) / np.exp(1j * np.pi * image.get_fdata() / 4096)
    np.testing.assert_allclose(turned[scan.measured], 1, atol=1e-9)
    assert scan.measured.mean() > 0.5
