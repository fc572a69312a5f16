import json

import h5py
import numpy as np
import pytest
import torch
from helpers import BRIEF, train

from pifon import InputError
from pifon.run.config import compose
from pifon.run.pipeline import run


def test_the_main_job_leaves_its_files(tmp_path):
    done = train("phantom=mie", "variant=generalized", f"output_dir={tmp_path}", *BRIEF)
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "report.html") in done.stdout
    assert "Training 100%" in done.stderr

    with h5py.File(tmp_path / "result.h5") as result:
        assert set(result) == {"conductivity", "permittivity", "b1plus", "mask"}
        assert result.attrs["format_version"] == 4
        assert result["conductivity"].attrs["units"] == "S/m"
        assert json.loads(result.attrs["configuration"])["schedule"]["steps"] == 30
        permittivity = result["permittivity"][()]
    i, j = np.indices((81, 81)) - 40
    error = np.abs(permittivity - np.where(i**2 + j**2 <= 400, 3, 1)).mean() / 3
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["pnae"]["permittivity"] == pytest.approx(100 * error)
    assert torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 30
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 6
    assert 'src="http' not in page
    assert len(list(tmp_path.glob("wandb/offline-run-*"))) == 1


@pytest.mark.parametrize(
    "override, cause",
    [("nois.snr=3", "nois.snr"), ("variant=x", "variant/x"), ("noise.snr=0", "snr")],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, override, cause):
    done = train(override, f"output_dir={tmp_path}")
    assert done.returncode == 2
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "overrides, message",
    [
        ("noise.snr=-5", "noise.snr=-5 cannot be used"),
        ("noise.snr=loud", "noise.snr='loud' cannot be used"),
        ("noise.missing=1", "noise.missing=1 cannot be used"),
        ("noise.missing=0.99999", "leaves no voxel"),
        ("schedule.steps=0", "schedule.steps=0 cannot be used"),
        ("+schedule.stepz=1", "Unknown option schedule.stepz"),
        ("+colour=red", "Unknown option colour"),
        ("snr=50", "Did you mean noise.snr?"),
        ("+trainer.speed=11", "speed"),
        ("phantom=file", "Give --b1"),
    ],
)
def test_bad_options_are_named(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        run(compose(["logger=none", "variant=generalized", overrides]), tmp_path)
