"""Hydra's usual idioms, through the public interface alone."""

import json
import sys

import numpy as np
import pytest
import torch
import yaml
from helpers import BRIEF, CONDUCTIVITY, ROOT, train, uniform_scan
from helpers import pifon as command
from lightning.pytorch import Callback
from torch import nn
from wandb_files import read_runs

import pifon
from pifon.run.config import compose

SCAN = uniform_scan((14, 12, 12), snr=100)


class Smooth(nn.Sequential):
    def __init__(self, inputs, outputs, width, activation=None, **_):
        layers = [nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)]
        activation = activation or nn.GELU()
        super().__init__(layers[0], activation, layers[1], activation, layers[2])


class Spy(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        SEEN.append((type(optimizer), optimizer.param_groups[0]["lr"]))


SEEN = []


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    SEEN.clear()


def logged(folder):
    return json.loads((folder / "metrics.json").read_text())["logged"]


@pytest.mark.long
@pytest.mark.accuracy
def test_own_networks_train_and_are_sampled_from_their_checkpoint(tmp_path):
    overrides = ["network.b1._target_=mine.Smooth", "+network.ep._target_=mine.Smooth"]
    overrides += ["+network.ep.activation._target_=torch.nn.Tanh", "schedule.steps=400"]
    maps = pifon.reconstruct(
        uniform_scan(snr=200), "generalized", overrides=overrides, out=tmp_path
    )
    assert np.abs(maps.conductivity / CONDUCTIVITY - 1).mean() < 0.04
    module = pifon.PifonModule.load_from_checkpoint(tmp_path / "checkpoints/last.ckpt")
    assert (type(module.b1_net[1]), type(module.ep_net[1])) == (nn.GELU, nn.Tanh)
    assert command("predict", tmp_path, "--voxel-size", 3, "--out", tmp_path / "fine") == 0


def test_an_optimiser_a_scheduler_and_a_callback_come_from_the_configuration():
    overrides = ["optimizer=adamw", "scheduler=cosine", "schedule.learning_rate=0.01"]
    overrides += ["+callbacks.spy._target_=mine.Spy", *BRIEF]
    pifon.reconstruct(SCAN, "simplified", overrides=overrides)
    kinds, rates = zip(*SEEN, strict=True)
    assert set(kinds) == {torch.optim.AdamW}
    assert rates == pytest.approx(0.005 * (1 + np.cos(np.pi * np.arange(30) / 30)))


def test_an_early_stop_gives_a_result_that_says_so_and_stays_stopped(tmp_path):
    overrides = ["callbacks=early_stopping", "callbacks.early_stopping.min_delta=10", *BRIEF]
    overrides += ["callbacks.early_stopping.patience=1", "schedule.steps=500", "logger=csv"]
    maps = pifon.reconstruct(SCAN, "simplified", overrides=overrides, out=tmp_path)
    assert "after 100 of 500 steps" in maps.warnings[maps.warning_codes.index("not-converged")]
    assert "val/misfit" in (tmp_path / "losses.csv").read_text()
    before = logged(tmp_path)
    (tmp_path / "result.h5").unlink()
    again = pifon.reconstruct(SCAN, "simplified", overrides=overrides, out=tmp_path)
    np.testing.assert_array_equal(again.conductivity, maps.conductivity)
    assert logged(tmp_path) == before
    with pytest.raises(pifon.InputError, match="different configuration"):
        pifon.reconstruct(
            SCAN, "simplified", overrides=[*overrides, "scheduler=cosine"], out=tmp_path
        )


def test_lightnings_own_checkpoints_lie_in_the_runs_folder(tmp_path):
    best = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:train/loss}"
    pifon.reconstruct(
        SCAN, "simplified", overrides=[*BRIEF, f"+callbacks.best={best}"], out=tmp_path
    )
    (path,) = tmp_path.rglob("epoch=*.ckpt")
    assert pifon.PifonModule.load_from_checkpoint(path).history


@pytest.mark.parametrize(
    "variant, name", [("simplified", b"val/misfit"), ("solved", b"loss/total")]
)
def test_tensorboard_gets_the_losses(tmp_path, variant, name):
    overrides = [*BRIEF, "logger=tensorboard", "schedule.validation=0.1"]
    pifon.reconstruct(SCAN, variant, overrides=overrides, out=tmp_path)
    events = b"".join(path.read_bytes() for path in tmp_path.glob("tensorboard/events.*"))
    assert name in events and b"median/conductivity" in events


@pytest.mark.parametrize(
    "override, cause",
    [
        ("network.b1._target_=nowhere.Net", "network.b1._target_=nowhere.Net cannot be imported"),
        ("network.ep._target_=torch.nn.Linear", "cannot be built.*width"),
        ("+network.b1.colour=red", "Unknown option network.b1.colour"),
        ("network.b1.width=7", "network.b1.width=7 cannot be used"),
        ("network.ep={_target_:mine.Smooth,width:{_target_:os.getpid}}", "not a torch.nn.Module"),
        ("+optimizer._target_=builtins.list", "is not a"),
        ("+callbacks.mine=3", "callbacks.mine needs a _target_"),
        ("+variant.module=mine.Spy", "not a subclass of pifon.PifonModule"),
        ("schedule.validation=0.999", "too few voxels"),
    ],
)
def test_a_part_that_cannot_be_built_is_named(override, cause):
    with pytest.raises(pifon.InputError, match=cause):
        pifon.reconstruct(SCAN, "simplified", overrides=[*BRIEF, override])


@pytest.mark.long
@pytest.mark.parametrize("objective", ["val/misfit", "pnae/conductivity"])
def test_optuna_minimises_the_objective(tmp_path, objective):
    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"]
    search += ["schedule.learning_rate=tag(log,interval(1e-3,1e-1))", f"objective={objective}"]
    fixed = ["experiment=mie", "schedule.validation=0.1", "logger=none", *BRIEF]
    done = train(*search, *fixed, f"output_dir={tmp_path}")
    assert done.returncode == 0, done.stderr
    found = [json.loads(path.read_text()) for path in tmp_path.glob("*/metrics.json")]
    values = [m["logged"].get(objective, m["pnae"]["conductivity"]) for m in found]
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert len(set(values)) == 3 and best["best_value"] == min(values)


@pytest.mark.long
@pytest.mark.parametrize(
    "words, cause",
    [
        (["-m", "hydra/sweeper=optuna", "seed=range(1,3)"], "needs a figure to minimise"),
        (["objective=val/misfit"], "schedule.validation above 0. It has: pnae/"),
    ],
)
def test_a_missing_objective_is_named(tmp_path, words, cause):
    done = train(*words, "variant=helmholtz", "logger=none", f"output_dir={tmp_path}")
    assert done.returncode == 2 and cause in done.stderr


@pytest.mark.parametrize("asked, runs", [("disabled", 0), ("offline", 1)])
def test_wandbs_own_variable_holds_the_log_back(tmp_path, monkeypatch, asked, runs):
    monkeypatch.setenv("WANDB_MODE", asked)
    overrides = [*BRIEF, "logger=wandb", "logger.mode=online", "schedule.validation=0.1"]
    pifon.reconstruct(SCAN, "simplified", overrides=overrides, out=tmp_path)
    found = read_runs(tmp_path)
    assert len(found) == (tmp_path / "wandb").exists() == runs
    for run in found:
        assert {"loss/misfit", "train/loss", "val/misfit"} <= {k for row in run.rows for k in row}


@pytest.mark.parametrize(
    "preset", sorted((ROOT / "conf/experiment").iterdir()), ids=lambda p: p.stem
)
def test_each_preset_composes_and_yields_to_the_command_line(preset):
    assert compose([f"experiment={preset.stem}"]).phantom["published"]
    assert compose([f"experiment={preset.stem}", "noise.snr=7"]).noise["snr"] == 7


@pytest.mark.long
def test_a_preset_sweeps_by_itself(tmp_path):
    smaller = ["phantom=mie", "variant=helmholtz", "logger=none"]
    done = train("experiment=snr_sweep", *smaller, f"output_dir={tmp_path}")
    assert done.returncode == 0 and "4 of 4 jobs" in done.stdout
    assert (tmp_path / "noise.snr=20/result.h5").exists()
