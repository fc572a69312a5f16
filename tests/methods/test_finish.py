"""The networks' last steps, through solved fields."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import BRIEF, CONDUCTIVITY, FREQUENCY, INCLUSION, PERMITTIVITY, uniform_scan

import pifon
from pifon.methods.pinn.misfit import SolvedMisfit
from pifon.physics.medium import complex_permittivity
from pifon.report.metrics import score
from pifon.run.folder import CHECKPOINT

EPS_C = complex_permittivity(PERMITTIVITY, CONDUCTIVITY, FREQUENCY)


@pytest.fixture
def misfit():
    """Of an exact field with noise, from boundary values that are off by a smooth 2 %."""
    exact = uniform_scan().signal
    fitted = exact + 0.02 * np.linspace(-1, 1, len(exact))[:, None, None] ** 2
    return SolvedMisfit(uniform_scan(snr=200), fitted.ravel(), EPS_C)


def test_the_true_medium_leaves_only_noise_and_another_does_not(misfit):
    true = torch.full([misfit.lattice.size], EPS_C)
    noise = np.abs(uniform_scan().signal).max() / 200 / np.abs(uniform_scan().signal).mean()
    sizes = [misfit.residual(f * true).std() / misfit.precision.mean() ** 0.5 for f in (1, 1.2)]
    assert sizes[0] == pytest.approx(noise, rel=0.05)
    assert sizes[1] > 1.5 * noise


def test_the_gradient_is_that_of_the_squares(misfit):
    medium = torch.full([misfit.lattice.size], 1.1 * EPS_C)
    step = (1 + 2j) * torch.from_numpy(np.cos(30 * misfit.lattice.positions[:, 0]))
    above, below = (misfit.residual(medium + sign * step).square().sum() / 2 for sign in (1, -1))
    for _ in range(8):  # each call improves the solves
        gradient = misfit.gradient(medium)
    assert float((gradient.conj() @ step).real) == pytest.approx(float(above - below) / 2, rel=0.02)


def test_a_rim_that_is_partly_air_hardly_counts(misfit):
    scan, inner = uniform_scan(snr=200), misfit.lattice.inner
    dimmed = scan.magnitude * np.where(inner, 1, 0.9).reshape(scan.mask.shape)
    found = SolvedMisfit(replace(scan, magnitude=dimmed), uniform_scan().signal.ravel(), EPS_C)
    assert found.precision[~inner].max() < 0.01 * found.precision[inner].min()
    assert misfit.precision[~inner].min() == misfit.precision[inner].max()


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("most_voxels", [40_000, 6_000])
def test_it_mends_what_the_networks_leave_and_is_kept(simulate, tmp_path, monkeypatch, most_voxels):
    monkeypatch.setattr("pifon.methods.pinn.finish.MOST_VOXELS", most_voxels)
    scan, truth = simulate(*INCLUSION)
    overrides = ["schedule.steps=600", "schedule.finishing=0.7"]
    maps = pifon.reconstruct(scan, "generalized", overrides=overrides, out=tmp_path)

    module = pifon.PifonModule.load_from_checkpoint(tmp_path / CHECKPOINT)
    points = scan.grid.positions(scan.mask)
    finished = module.at(points).conductivity
    np.testing.assert_allclose(finished, maps.conductivity[scan.mask], rtol=1e-4)
    module.finish = module.finish._replace(net=None)
    unfinished = module.at(points).on_voxels(scan.grid, scan.mask)
    after, before = (score(each, truth)["pnae"] for each in (maps, unfinished))
    for name in ("permittivity", "conductivity"):
        assert after[name] < 0.8 * before[name]


def test_it_leaves_a_transceive_phase_and_a_users_residual_alone():
    def finish_of(scan, *more):
        return pifon.reconstruct(scan, "generalized", overrides=[*BRIEF, *more]).finding("finish")

    scan = uniform_scan(snr=100)
    assert finish_of(scan)
    assert finish_of(replace(scan, transceive=True)) is None
    assert finish_of(scan, "+variant.residual=pifon.physics.residuals:simplified") is None
