from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import CONDUCTIVITY, PERMITTIVITY, uniform_scan

import pifon

pytestmark = pytest.mark.long


def test_two_processes_reach_the_accuracy_of_one(tmp_path):
    def errors(devices):
        overrides = ["schedule.steps=500", "trainer.accelerator=cpu", f"trainer.devices={devices}"]
        maps = pifon.reconstruct(
            uniform_scan(snr=200), "simplified", overrides=overrides, out=tmp_path / str(devices)
        )
        pairs = [(maps.conductivity, CONDUCTIVITY), (maps.permittivity, PERMITTIVITY)]
        pairs += [(maps.b1plus, uniform_scan().signal)]  # which the networks do not start from
        return np.array([np.abs(estimate / true - 1).mean() for estimate, true in pairs])

    one, two = errors(1), errors(2)
    assert (two != one).all()  # the second rank's points count
    assert (two < 0.02).all() and (two < 1.2 * one + 0.002).all()
    assert {p.name for p in (tmp_path / "1").rglob("*")} == {
        p.name for p in (tmp_path / "2").rglob("*")
    }
    assert not torch.distributed.is_initialized()


def test_each_rank_draws_its_own_points():
    voxels, batches = pifon.prepare(uniform_scan(snr=200))[1], []
    for rank in (0, 1):
        limits = {"max_steps": 9, "max_epochs": -1, "val_check_interval": 1.0}
        voxels.trainer = SimpleNamespace(
            global_step=3, world_size=2, global_rank=rank, accumulate_grad_batches=1, **limits
        )
        points = next(iter(voxels.train_dataloader())).points
        batches.append({tuple(point) for point in points[-100:].tolist()})
    assert not batches[0] & batches[1]
