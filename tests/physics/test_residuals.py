import numpy as np
import pytest
import sympy as sp
import torch
from scipy.spatial.transform import Rotation

from pifon.physics import residuals
from pifon.physics.bore import coupling_matrix
from pifon.physics.jet import Jet
from pifon.physics.medium import complex_permittivity, conductivity_of

X = x, y, z = sp.symbols("x y z", real=True)
K0 = 1.3
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 50))
ALONG_Z = torch.tensor(coupling_matrix(np.array([0, 0, 1]), [0, 1, 2]))


def jet(expression):
    def at_points(e):
        return torch.tensor(np.broadcast_to(sp.lambdify(X, e)(*POINTS), 50).astype(complex))

    gradient = torch.stack([at_points(sp.diff(expression, a)) for a in X])
    return Jet(
        at_points(expression), gradient, at_points(sum(sp.diff(expression, a, 2) for a in X))
    )


def tm_field():
    """Any Ez(x, y) solves Maxwell's equations in the medium εc = −∇²Ez / (k0² Ez)."""
    ez = sp.exp(-sp.I * (2 * x + y) + (0.3 - 0.2 * sp.I) * x * y + 0.2 * y**2)
    eps_c = -(ez.diff(x, 2) + ez.diff(y, 2)) / (K0**2 * ez)
    return jet(ez.diff(x) + sp.I * ez.diff(y)), jet(eps_c)


def test_simplified_vanishes_on_a_plane_wave_in_a_lossy_medium():
    eps_c = sp.Float(60) - 80 * sp.I
    wave = jet(sp.exp(-sp.I * K0 * sp.sqrt(eps_c) * (2 * x + y + 2 * z) / 3))
    assert residuals.simplified(wave, jet(eps_c), K0**2).abs().max() < 1e-10
    assert residuals.simplified(wave, jet(sp.conjugate(eps_c)), K0**2).abs().min() > 1


def test_generalized_vanishes_in_a_smooth_medium_where_a_wrong_sign_does_not():
    b1, eps_c = tm_field()
    assert residuals.generalized(b1, eps_c, K0**2, ALONG_Z).abs().max() < 1e-11
    for wrong in (ALONG_Z.conj(), -ALONG_Z, 0 * ALONG_Z):
        assert residuals.generalized(b1, eps_c, K0**2, wrong).abs().mean() > 0.1


def test_generalized_vanishes_in_a_medium_that_varies_along_the_bore():
    ex = sp.exp(-2 * sp.I * z + 0.4 * z**2)
    b1, eps_c = jet(ex.diff(z)), jet(-ex.diff(z, 2) / (K0**2 * ex))
    assert residuals.generalized(b1, eps_c, K0**2, ALONG_Z).abs().max() < 1e-11
    assert residuals.simplified(b1, eps_c, K0**2).abs().mean() > 0.1


@pytest.mark.parametrize("mirror", [1, -1])
def test_generalized_vanishes_on_oblique_and_mirrored_grids(mirror):
    from pifon import Grid

    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix() @ np.diag([mirror, 1, 1])
    onto_axes = torch.tensor(affine[:3, :3].T + 0j)
    b1, eps_c = (j._replace(gradient=onto_axes @ j.gradient) for j in tm_field())
    coupling = torch.tensor(coupling_matrix(Grid((2, 2, 2), affine).bore, [0, 1, 2]))
    assert residuals.generalized(b1, eps_c, K0**2, coupling).abs().max() < 1e-11


def test_phase_residuals_vanish_on_exact_phases():
    r2 = x**2 + y**2 + z**2
    assert residuals.simplified_phase(jet(r2 / 6), jet(sp.Float(0.5)), 2.0).abs().max() < 1e-12
    phase, conductivity = jet(2 * (r2 / 2 + r2**2 / 4) / 3), jet(1 + r2)
    assert residuals.generalized_phase(phase, conductivity, 2.0).abs().max() < 1e-12
    assert residuals.simplified_phase(phase, conductivity, 2.0).abs().mean() > 0.1


def test_complex_permittivity_of_saline_at_64_mhz():
    eps_c = complex_permittivity(80, 0.5, 64e6)
    assert eps_c == pytest.approx(80 - 140.43j, abs=0.01)
    assert conductivity_of(eps_c, 64e6) == pytest.approx(0.5)
