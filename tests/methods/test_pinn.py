import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from helpers import BRIEF, CONDUCTIVITY, INCLUSION, PERMITTIVITY, radial_phase, uniform_scan
from pytorch_optimizer import SOAP

import pifon
from pifon.data.image import Image
from pifon.data.voxels import blocks_of
from pifon.methods.pinn.networks import sine_net
from pifon.methods.pinn.soap import Soap
from pifon.preprocess.anatomy.companions import with_magnitude
from pifon.run.cases import make_case
from pifon.run.config import compose

SHORT = ["schedule.steps=600", "schedule.measured_batch=512", "schedule.collocation_batch=256"]


def prepared(measurement, overrides):
    return pifon.prepare(measurement, overrides=[*overrides, "noise.snr=null"])


@pytest.mark.parametrize(
    "variant, shape", [("simplified", (20, 18, 16)), ("generalized", (30, 28, 1))]
)
@pytest.mark.accuracy
def test_a_short_training_recovers_known_properties_and_completes_the_field(variant, shape):
    clean = uniform_scan(shape)
    maps = pifon.reconstruct(
        clean, variant, overrides=[*SHORT, "noise.snr=100", "noise.missing=0.3"]
    )
    assert np.abs(maps.conductivity / CONDUCTIVITY - 1).mean() < 0.04
    assert np.abs(maps.permittivity / PERMITTIVITY - 1).mean() < 0.04
    assert np.abs(maps.b1plus - clean.signal).mean() < 0.004 * clean.magnitude.max()


@pytest.mark.long
@pytest.mark.accuracy
def test_the_phase_alone_gives_a_varying_conductivity_alone():
    scan, conductivity = radial_phase((32, 32, 1), 0.005, slope=100)
    general = pifon.reconstruct(scan, "generalized", overrides=SHORT)
    assert general.permittivity is None and general.b1plus is None
    assert np.abs(general.conductivity / conductivity - 1).mean() < 0.02
    simple = pifon.reconstruct(scan, "simplified", overrides=SHORT)
    assert np.abs(simple.conductivity / (2 * conductivity - 0.5) - 1).mean() < 0.08  # ∇²φ / ωμ0


@pytest.mark.accuracy
@pytest.mark.long
def test_the_networks_find_an_inclusion(simulate):
    scan, truth = simulate(*INCLUSION)
    maps = pifon.reconstruct(scan, "generalized", overrides=["schedule.steps=1200"])
    for value in (0.35, 1.0):
        found = np.median(maps.conductivity[truth.conductivity == value])
        assert found == pytest.approx(value, rel=0.2)


def test_plain_layers_take_over_where_the_kernels_do_not_compile(monkeypatch, capsys):
    compiled = pifon.reconstruct(uniform_scan(snr=100), "simplified", overrides=BRIEF)
    monkeypatch.setitem(sys.modules, "pifon.methods.pinn.networks.fused", None)
    monkeypatch.setattr(sine_net, "fastest_net", cache(sine_net.fastest_net.__wrapped__))
    plain = pifon.reconstruct(uniform_scan(snr=100), "simplified", overrides=BRIEF)
    assert capsys.readouterr().err.count("Plain PyTorch layers") == 1
    assert plain.history[0] == pytest.approx(compiled.history[0], rel=1e-3)


def test_the_same_seed_gives_the_same_result_and_another_does_not():
    scan = uniform_scan(snr=100)
    first, again, other = (
        pifon.reconstruct(scan, "generalized", seed=seed, overrides=BRIEF) for seed in (3, 3, 4)
    )
    np.testing.assert_array_equal(first.conductivity, again.conductivity)
    assert not np.array_equal(first.conductivity, other.conductivity)


def test_the_scale_of_the_magnitude_does_not_matter():
    scan = uniform_scan(snr=100)
    in_tesla = replace(scan, magnitude=scan.magnitude * 2.0**-20)
    first, second = (pifon.reconstruct(s, "simplified", overrides=BRIEF) for s in (scan, in_tesla))
    np.testing.assert_allclose(first.conductivity, second.conductivity, rtol=1e-3)
    np.testing.assert_allclose(first.b1plus, second.b1plus * 2.0**20, rtol=1e-3)


def test_a_nan_loss_stops_the_run_and_writes_no_result(tmp_path):
    with pytest.raises(pifon.ConvergenceError, match="NaN"):
        overrides = [*BRIEF, "schedule.learning_rate=1e30"]
        pifon.reconstruct(uniform_scan(), "generalized", overrides=overrides, out=tmp_path)
    assert not (tmp_path / "result.h5").exists()


@pytest.mark.parametrize(
    "phantom, depth, b1_scale, ep_scale, weight, steps",
    [
        ("mie", 3, 2, None, 1e-4, 120_000),
        ("cylinder", 6, 40, 2, 1e-8, 120_000),
        ("four_compartment", 3, 40, None, 1e-8, 30_000),
    ],
)
def test_the_papers_recipe_is_composed_as_published(
    phantom, depth, b1_scale, ep_scale, weight, steps
):
    scan = uniform_scan((8, 8, 8))
    overrides = [f"phantom={phantom}", "variant=simplified", "network=paper", "schedule=paper"]
    module, voxels = prepared(scan, overrides)
    for net in (module.b1_net, module.ep_net):
        assert [len(layer) for layer in net.layers] == [128] * depth + [2]
    assert module.b1_net.features[:, :3].std() == pytest.approx(b1_scale, rel=0.2)
    assert module.network.ep["fourier_scale"] == ep_scale
    assert module.loss_weights == {"misfit": 1, "residual": weight, "variation": 0}
    optimizer = module.configure_optimizers()["optimizer"]
    assert type(optimizer) is torch.optim.Adam and optimizer.defaults["lr"] == 1e-3
    assert module.schedule.steps == steps
    factors = [module.schedule.rate_factor(s) for s in (0, steps // 3 - 1, steps // 3, steps - 1)]
    assert factors == pytest.approx([1, 1, 0.1, 0.01])

    batch = voxels.batch(0)  # every voxel, in metres, with the field over its peak
    assert torch.equal(batch.points[:512], batch.points[512:])
    assert batch.points.max() == pytest.approx(3.5 * 0.006)
    assert batch.values.norm(dim=1).max() == pytest.approx(1)


@pytest.mark.long
@pytest.mark.accuracy
def test_the_papers_recipe_takes_steps():
    measurement = make_case(compose(["phantom=mie"])).measurement
    overrides = ["phantom=mie", "network=paper", "schedule=paper", "schedule.steps=9"]
    history = pifon.reconstruct(measurement, "generalized", overrides=overrides).history
    assert history[-1]["step"] == 8
    assert history[-1]["misfit"] < 0.9 * history[0]["misfit"]


def test_a_pass_of_batches_holds_each_measured_voxel_once():
    overrides = ["variant=simplified", "schedule.measured_batch=128", "schedule.binning=false"]
    _, voxels = prepared(uniform_scan((8, 8, 8)), overrides)
    points = torch.cat([voxels.batch(number).points[:128] for number in range(4, 8)])
    assert len(points.unique(dim=0)) == 512


def test_soap_takes_the_steps_of_the_library():
    def descend(optimiser, **options):
        torch.manual_seed(0)
        matrices = [torch.randn(n, n, requires_grad=True) for n in (6, 6, 4)]
        optimiser = optimiser(matrices, lr=1e-2, betas=(0.95, 0.99), eps=1e-12, **options)
        for _ in range(25):
            for matrix in matrices:
                matrix.grad = torch.randn_like(matrix) * torch.arange(1, len(matrix) + 1)
            optimiser.step()
        return matrices

    library = descend(SOAP, weight_decay=0, precondition_frequency=10)
    torch.testing.assert_close(descend(Soap, refresh_every=10), library, rtol=0, atol=1e-4)


@pytest.mark.accuracy
@pytest.mark.long
def test_dark_voxels_count_little():
    scan, image = uniform_scan(snr=200), np.ones((20, 18, 16))
    image[4:12, 4:12, 4:12] = 0.01
    scan.phase[image < 1] += 0.2
    exact = uniform_scan().signal
    weighted, plain = (
        pifon.reconstruct(replace(scan, image=given), "simplified", overrides=SHORT).b1plus
        for given in (image, None)
    )
    assert np.abs(weighted - exact).mean() < 0.2 * np.abs(plain - exact).mean()


@pytest.mark.accuracy
@pytest.mark.long
def test_a_coarse_map_with_wild_voxels_is_fitted_on_its_own_grid():
    clean, rng = uniform_scan((40, 36, 32), 0.003), np.random.default_rng(0)
    values = blocks_of(clean.magnitude, np.full(3, 2)).mean(-1) * rng.normal(1, 0.02, (20, 18, 16))
    values[rng.random(values.shape) < 0.02] *= 2
    b1_map = Image(values, clean.grid.in_blocks(np.full(3, 2)).affine)
    scan = with_magnitude(replace(clean, phase=rng.normal(clean.phase, 0.005)), b1_map)
    maps = pifon.reconstruct(scan, "simplified", overrides=[*SHORT, "schedule.steps=1500"])
    assert np.std(np.abs(maps.b1plus) / clean.magnitude) < 0.003
    assert np.abs(maps.permittivity / PERMITTIVITY - 1).mean() < 0.05


@pytest.mark.long
@pytest.mark.accuracy
def test_resampling_gives_an_uncertainty_that_follows_the_error_by_noise():
    overrides = [*BRIEF, "schedule.steps=300", "variant.resamplings=2"]
    clean, maps = (
        pifon.reconstruct(uniform_scan(snr=snr), "simplified", overrides=overrides)
        for snr in (1000, 5)
    )
    # The clean scan's is nearly all the fixed share of σ, which any result would have.
    assert maps.conductivity_sd.mean() > 1.3 * clean.conductivity_sd.mean()
    error = np.abs(maps.conductivity - CONDUCTIVITY).mean()
    assert error / 4 < maps.conductivity_sd.mean() < 4 * error
