"""Lightning's usual idioms, through the public interface alone."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import BRIEF, CONDUCTIVITY, PERMITTIVITY, uniform_field, uniform_scan
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation
from torch import nn

import pifon

SCAN = uniform_scan((14, 12, 12), snr=100)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
QUIET |= {"enable_model_summary": False, "accelerator": "cpu"}


def prepared(*overrides, scan=SCAN, **own):
    return pifon.prepare(scan, "simplified", overrides=[*BRIEF, *overrides], **own)


def fit(module, data, ckpt_path=None, **arguments):
    trainer = Trainer(**QUIET | arguments)
    trainer.fit(module, datamodule=data, ckpt_path=ckpt_path)
    return trainer


def weights_of(module):
    return torch.cat([each.detach().ravel() for each in module.parameters()])


class Rates(Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"])


def test_a_logger_gets_the_losses_the_validation_and_the_rate(tmp_path):
    module, data = prepared("schedule.steps=120", "schedule.validation=0.1")
    logger = CSVLogger(tmp_path)
    fit(module, data, logger=logger, log_every_n_steps=10, callbacks=[LearningRateMonitor("step")])
    with open(f"{logger.log_dir}/metrics.csv") as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))

    def steps_of(name):
        return [int(row["step"]) for row in rows if row[name]]

    for name in ("misfit", "residual", "variation", "loss"):
        assert steps_of(f"train/{name}") == list(range(9, 120, 10))
    assert steps_of("val/misfit") == [49, 99, 119]
    assert any(name.startswith("lr-") for name in rows[0])


@pytest.mark.parametrize("monitor", ["val/misfit", "train/loss"])
def test_the_best_checkpoint_is_kept_and_training_stops_early(tmp_path, monitor):
    module, data = prepared("schedule.steps=1000", "schedule.validation=0.1")
    best = ModelCheckpoint(tmp_path, monitor=monitor)
    impatient = EarlyStopping(monitor, min_delta=10, patience=2)
    trainer = fit(module, data, callbacks=[best, impatient], enable_checkpointing=True)
    assert trainer.global_step == 150
    assert pifon.PifonModule.load_from_checkpoint(best.best_model_path).history
    assert best.best_model_score <= trainer.callback_metrics[monitor]


def test_an_own_optimiser_keeps_its_rate_and_its_scheduler():
    class Mine(pifon.PifonModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 1e-3)
            halving = torch.optim.lr_scheduler.StepLR(optimizer, 10, 0.5)
            return [optimizer], [{"scheduler": halving, "interval": "step"}]

    fit(*prepared(module=Mine), callbacks=[rates := Rates()])
    assert rates.seen == pytest.approx(np.repeat([1e-3, 5e-4, 2.5e-4], 10))


class Pulled(pifon.PifonModule):
    def losses(self, batch):
        first = next(self.ep_net.parameters())
        return super().losses(batch) | {"pull": (first - 3).square().mean()}


def test_one_more_loss_is_trained_with_a_weight_of_one_unless_told_otherwise():
    def trained(*overrides, **own):
        module, data = prepared(*overrides, **own)
        fit(module, data)
        return module

    plain, pulled = trained(), trained(module=Pulled)
    moved = [next(each.ep_net.parameters()).mean() for each in (plain, pulled)]
    assert moved[1] > moved[0] + 0.01
    for weight, same in ((0, plain), (1, pulled)):
        other = trained(f"+schedule.loss_weights.pull={weight}", module=Pulled)
        assert torch.equal(weights_of(other), weights_of(same))
    with pytest.raises(pifon.InputError, match="names pul, but the losses are"):
        trained("+schedule.loss_weights.pul=2", module=Pulled)


@pytest.mark.parametrize(
    "limits, steps",
    [({"max_steps": 120}, 120), ({"max_steps": 20}, 20), ({"max_epochs": 1}, 60), ({}, 60)],
)
def test_the_trainers_steps_are_taken_and_none_is_wasted(limits, steps):
    trainer = fit(*prepared("schedule.steps=60"), callbacks=[rates := Rates()], **limits)
    assert trainer.global_step == len(rates.seen) == steps
    assert min(rates.seen) > 0


def test_a_plain_trainer_resumes_exactly(tmp_path):
    whole, data = prepared("schedule.steps=120")
    every = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=70)
    fit(whole, data, callbacks=[every], enable_checkpointing=True)
    resumed, data = prepared("schedule.steps=120")
    fit(resumed, data, tmp_path / "step=70.ckpt")
    assert torch.equal(weights_of(resumed), weights_of(whole))


def doubled(b1, eps_c, k0_squared, coupling):
    return pifon.residuals.simplified(b1, eps_c, 2 * k0_squared)


@pytest.mark.parametrize("residual", [doubled, lambda *arguments: doubled(*arguments)])
def test_a_checkpoint_keeps_its_residual_or_asks_for_it(tmp_path, residual):
    module, data = prepared(residual=residual)
    fit(module, data).save_checkpoint(path := tmp_path / "own.ckpt")
    given = {}
    if residual is not doubled:
        with pytest.raises(pifon.InputError, match="lambda.*residual="):
            pifon.PifonModule.load_from_checkpoint(path)
        given = {"residual": residual}
    loaded = pifon.PifonModule.load_from_checkpoint(path, **given)
    built_in = pifon.PifonModule.load_from_checkpoint(path, residual=None)
    module.trainer, batch = None, data.batch(0)
    expected, found, other = (m.losses(batch)["residual"] for m in (module, loaded, built_in))
    assert found == expected != other


@pytest.mark.long
@pytest.mark.accuracy
def test_a_checkpoint_answers_in_si_units_at_points_in_metres(tmp_path):
    turn = Rotation.from_rotvec([0, 0, 2.0]).as_matrix() * [-1, 1, 1]
    affine = from_matvec(0.006 * turn, [0.3, -0.1, 0.05])
    scan = replace(uniform_scan(snr=200), grid=pifon.Grid((20, 18, 16), affine))
    pifon.reconstruct(scan, "simplified", overrides=["schedule.steps=500"], out=tmp_path)
    module = pifon.PifonModule.load_from_checkpoint(tmp_path / "checkpoints/last.ckpt")

    exact = uniform_field((19, 17, 15), 0.006)  # halfway between the voxels
    found = module.at(apply_affine(affine, np.argwhere(np.isfinite(exact)) + 0.5))
    assert np.abs(found.b1plus - exact.ravel()).mean() < 0.003 * np.abs(exact).max()
    assert np.median(found.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.03)
    assert np.median(found.permittivity) == pytest.approx(PERMITTIVITY, rel=0.03)


def test_held_out_voxels_are_scored_and_never_trained_on():
    def voxels_of(batch):
        positions = batch.points[: len(batch.values)].numpy() * module.scales.length
        return {*map(tuple, np.round((positions + module.scales.origin) / 0.006).astype(int))}

    module, data = prepared("schedule.validation=0.2", "schedule.measured_batch=null")
    score = fit(module, data).callback_metrics["val/misfit"]
    (batch,) = data.val_dataloader()[0]
    held, kept = voxels_of(batch), voxels_of(data.batch(0))
    assert len(held) == np.ceil(0.2 * SCAN.mask.size) == SCAN.mask.size - len(kept)
    assert not held & kept

    where = np.array([*held])
    errors = module.at(0.006 * where).b1plus - SCAN.signal[tuple(where.T)]
    expected = np.mean(np.abs(errors) ** 2) / module.scales.signal**2
    assert score == pytest.approx(expected, rel=1e-3)


class Wrapped(nn.Module):
    """Hides a built-in network from its fast path."""

    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, points):
        return self.net(points)


@pytest.mark.parametrize("scan", [SCAN, replace(uniform_scan((24, 22, 1)), magnitude=None)])
def test_autograd_gives_the_losses_and_gradients_of_the_fast_path(scan):
    def outcome(module):
        losses = module.losses(data.batch(0))
        return losses, torch.autograd.grad(module.total(losses, 29), [*module.parameters()])

    module, data = pifon.prepare(scan, "generalized", overrides=BRIEF)
    fast = outcome(module)
    module.b1_net, module.ep_net = Wrapped(module.b1_net), Wrapped(module.ep_net)
    torch.testing.assert_close(outcome(module), fast, rtol=1e-3, atol=1e-6)


def test_a_network_that_cannot_serve_is_named():
    with pytest.raises(pifon.InputError, match=r"B1\+ Net must map .* \(n, 2\), but it gives"):
        prepared(b1_net=nn.Linear(3, 5))
    module, data = prepared(b1_net=nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 2)))
    fit(module, data)
    assert "no second derivatives" in module.maps(SCAN).warnings[0]
