"""The forward model, its adjoint and the optimiser, each against something exact."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from helpers import FREQUENCY, coordinates, measure, uniform_field, uniform_scan

import pifon
from pifon.data.image import Image
from pifon.data.kspace import KSpace, Window
from pifon.data.measurement import Slices
from pifon.field.axial_field import axial_flux
from pifon.field.equation import Equation
from pifon.field.forward import ForwardModel
from pifon.field.lattice import Lattice
from pifon.methods.solved.fit.course import Fit
from pifon.methods.solved.fit.lbfgs import Point, descend
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.model.scan import Model
from pifon.methods.solved.noise.errors import Errors
from pifon.methods.solved.options import SolvedOptions
from pifon.physics.medium import complex_permittivity, vacuum_wavenumber
from pifon.preprocess.anatomy.companions import with_magnitude
from pifon.preprocess.anatomy.fractions import guides_of, region_guide
from pifon.preprocess.tools.averaging import Voxels

EPS_C = complex_permittivity(60, 0.7, FREQUENCY)


def solve_error(scan, eps_c, exact, bore, most_iterations=200):
    lattice = Lattice.of(scan)
    equation = Equation.of(lattice, np.array(bore), FREQUENCY)
    eps_c, exact = (array[scan.mask].astype(np.complex64) for array in (eps_c, exact))
    model = ForwardModel(lattice, [equation], most_iterations)
    (solution,) = model.solve(eps_c, exact[None, ~lattice.inner], [0 * exact], 1e-6)
    return np.abs(solution.field - exact).max()


@pytest.mark.parametrize("bore", [(0, 0, 1), (2 / 3, -1 / 3, 2 / 3)], ids=["axial", "oblique"])
def test_the_discretisation_is_of_second_order_and_a_reversed_bore_is_not(bore):
    def error(n, sense=1):
        shape = (n, n, 1 if bore[2] == 1 else n)
        across = np.cross(bore, [0, 1, 0]) / np.linalg.norm(np.cross(bore, [0, 1, 0]))
        points = np.stack(coordinates(shape, 0.1 / (n - 1)), -1)
        x, y = points @ across, points @ np.cross(bore, across)
        # Ez = exp(f) is exact in the medium εc = −(∇²f + ∇f·∇f) / k0².
        k0 = vacuum_wavenumber(FREQUENCY)
        a, b = -1j * k0 * np.sqrt(EPS_C), 90 + 40j
        field = (a + b * y + 1j * b * x) * np.exp(a * x + b * x * y) / a
        eps_c = -((a + b * y) ** 2 + (b * x) ** 2) / k0**2
        return solve_error(measure(field, 0.1 / (n - 1)), eps_c, field, sense * np.array(bore))

    assert np.log2(error(9) / error(17)) == pytest.approx(2, abs=0.25)
    assert error(17, sense=-1) > 20 * error(17)


@pytest.mark.parametrize("spacing", [0.002, (0.001, 0.001, 0.005)])
def test_the_multigrid_needs_few_iterations_on_a_fine_grid(spacing):
    field = uniform_field((50, 44, 30), spacing)
    eps_c = np.full(field.shape, EPS_C)
    assert solve_error(measure(field, spacing), eps_c, field, (0, 0, 1), 15) < 1e-3


@pytest.mark.parametrize("kind", ["transmit", "transceive", "phase", "coarse map"])
@pytest.mark.parametrize("shape", [(14, 12, 10), (24, 22, 1)])
def test_the_adjoint_gradient_of_each_unknown_matches_finite_differences(kind, shape):
    rng, labels = np.random.default_rng(0), 1 + (np.indices(shape)[0] > 4)
    more = {"labels": labels, "image": rng.uniform(1, 2, shape), "transceive": kind != "transmit"}
    scan = uniform_scan(
        shape, (0.007, 0.008, 0.009), snr=100, regions=1 * (np.indices(shape)[1] > 7), **more
    )
    scan.phase[3, 4, 0] = scan.phase[5, 5, shape[2] // 2] = np.nan
    if kind == "coarse map":
        b1_map = Image(scan.magnitude[::2, ::2], scan.grid.affine * [2, 2, 1, 1])
        scan = with_magnitude(scan, b1_map)
    scan = replace(scan, magnitude=None) if kind == "phase" else scan

    if kind == "phase":
        scan = replace(scan, kspace=KSpace((Window(taper=0.3),) * 3), slices=Slices((0, 1, 0), 0.1))

    model, voxels = Model(scan, SolvedOptions()), Voxels(scan.mask, scan.grid.affine)
    guidance = Guidance(guides_of(scan), region_guide(scan), voxels, np.eye(4))
    fit = Fit(model, guidance)
    torch.manual_seed(0)
    values = fit.begin_round(fit.stages[0]).state.values
    values = {name: 0.05 * torch.randn_like(each) for name, each in values.items()}
    values["tissues"] = torch.tensor([-0.3, 0.3])  # enough contrast for the ramp to be fitted
    fit.state = replace(fit.state, values=values)
    terms = model.observation.terms
    errors = [Errors(t.box, w, 1e-4 + t.box.k_squared / 1e9) for t in terms for w in t.weights]
    names = set()
    for stage in fit.stages[1:]:
        now = fit.begin_round(stage)
        values = now.state.values
        values |= {b.name: 0.05 * torch.randn_like(b.variances) for b in now.anomalies}

        def misfit(values, now=now):
            simulated = now.objective.simulate(values, now.guess, 1e-5)
            return now.objective.misfit(simulated, errors, now.guess, 1e-5)

        for block, gradient in zip(now.objective.free, misfit(values)[1].by, strict=True):
            name, direction = block.name, gradient.sign() * torch.rand(gradient.shape)
            length = 3e-4 if name == "motion" else 3e-3
            step = direction * min(length, 30 / float(gradient @ direction + 1e-9))
            up, down = (misfit(values | {name: values[name] + s * step})[0] for s in (1, -1))
            expected = pytest.approx(float(gradient @ step), rel=0.03, abs=0.02)
            assert (up - down) / 2 == expected, name
            names.add(name)
    assert {"tissues", "contrasts", "regions", "motion", "gain", "unlabelled"} < names
    assert ("ramp" in names) == scan.transceive


def test_a_step_that_the_solver_cannot_follow_is_shortened():
    def objective(x, _):
        if x.abs().max() > 1.5:
            raise pifon.ConvergenceError("too far")
        return Point(x, 50 * float((x - 1).square().sum()), 100 * (x - 1), None)

    *_, last = islice(descend(objective, objective(torch.zeros(3), None), torch.clone), 10)
    assert last.x.tolist() == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("of_coil", [0, -40])
def test_the_axial_flux_is_a_spheres_whatever_the_coil_adds(of_coil):
    """To first order in k², a sphere's eddy currents give a flux of −k² z B / 2 along the bore."""
    lattice = Lattice(np.ones((15, 15, 15), bool), np.full(3, 0.004))
    (x, y, z), k_squared = lattice.positions.T.astype(float), 20 - 30j
    field = 1 - k_squared * (3 * (x**2 + y**2) / 20 + z**2 / 5)
    field += of_coil * (z**2 - (x**2 + y**2) / 2)
    flux = axial_flux(lattice, np.eye(3)[2], np.exp(0.7j) * field)[2] / np.exp(0.7j)
    face = z + 0.002
    total = flux + 2 * (of_coil - k_squared / 5) * face
    np.testing.assert_allclose(total, -k_squared * face / 2, atol=0.05 * abs(k_squared) * 0.03)
