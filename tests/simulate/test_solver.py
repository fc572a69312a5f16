import numpy as np
import pytest
from helpers import coordinates
from miepython.field import h_near_cartesian

from pifon import ConvergenceError
from pifon.physics.medium import LIGHT_SPEED, MU0, complex_permittivity
from pifon.simulate.green import lattice_green
from pifon.simulate.solver import Scatterer, solve_fields
from pifon.simulate.sources import Birdcage, PlaneWave, RotatingField

FREQUENCY, RADIUS = 128e6, 0.06
EPS_C = complex_permittivity(60, 0.6, FREQUENCY)


def sphere_error(shape):
    spacing = 2 * RADIUS / np.array(shape)
    points = np.array(coordinates(shape, spacing))
    inside = np.linalg.norm(points, axis=0) <= RADIUS
    wave = PlaneWave(direction=(0, 0, 1), polarisation=(1, 0, 0))
    fields = solve_fields(np.where(inside, EPS_C, 1), spacing, FREQUENCY, wave)
    # miepython's time runs the other way, and its H is 1 for the incident wave.
    sphere = LIGHT_SPEED / FREQUENCY, 2 * RADIUS, np.sqrt(EPS_C), 1.0
    hx, hy, hz = 1e-6 * np.conj(h_near_cartesian(*sphere, *points[:, inside]))
    exact = {"b1plus": (hx + 1j * hy) / 2, "b1minus": (hx - 1j * hy) / 2, "bz": hz}
    norm = np.linalg.norm(exact["b1plus"])
    return max(np.linalg.norm(fields[name][inside] - exact[name]) / norm for name in exact)


def test_the_field_in_a_lossy_sphere_converges_to_miepythons():
    errors = [sphere_error((n, n, n)) for n in (10, 20, 48)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.01


def test_voxels_may_have_unequal_sides():
    assert sphere_error((30, 24, 20)) < 0.02


def test_the_static_green_function_inverts_the_seven_point_laplacian():
    green = lattice_green((4, 4, 4), np.ones(3), k0=0).real
    assert green[0, 0, 0] == pytest.approx(0.252731, abs=1e-6)  # Watson's integral over 6
    assert 6 * (green[1, 0, 0] - green[0, 0, 0]) == pytest.approx(-1, abs=1e-6)


def test_an_empty_rotating_field_is_one_microtesla():
    fields = solve_fields(
        np.ones((5, 5, 5), complex), np.full(3, 0.002), FREQUENCY, RotatingField()
    )
    for name, expected in (("b1plus", 1e-6), ("b1minus", 1e-6), ("bz", 0)):
        np.testing.assert_allclose(fields[name], expected, atol=1e-9)


def test_an_empty_birdcage_has_the_field_of_biot_and_savart():
    coil = Birdcage(radius=150, length=240)
    fields = solve_fields(np.ones((3, 3, 3), complex), np.full(3, 0.002), 1e6, coil)
    radius, half = 0.15, 0.12
    legs = 8 * MU0 / (4 * np.pi * radius) * half / np.hypot(radius, half)
    with_rings = legs * (1 + radius**2 / (radius**2 + half**2))
    assert abs(fields["b1plus"][1, 1, 1]) == pytest.approx(with_rings, rel=1e-3)
    assert abs(fields["b1minus"][1, 1, 1]) == pytest.approx(with_rings, rel=1e-3)


def test_a_solve_that_does_not_converge_is_reported():
    body = Scatterer(np.full((6, 6, 6), EPS_C), np.full(3, 0.01), FREQUENCY)
    with pytest.raises(ConvergenceError, match="did not converge"):
        body.magnetic_field(body.incident(PlaneWave()), max_iterations=3)
