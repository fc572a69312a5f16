import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import BRIEF, FREQUENCY, train, train_command, uniform_scan, wait_for
from helpers import pifon as command
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation
from wandb_files import read_runs

import pifon
from pifon.data.image import Image
from pifon.io.checkpoint import load_checkpoint
from pifon.io.result import read_result
from pifon.methods import checkpoints
from pifon.preprocess.anatomy.companions import with_reference

pytestmark = pytest.mark.long

LONGER = [*BRIEF, "schedule.steps=700"]
# The command as it is, but with checkpoints so frequent that a short run has some.
HASTY = "import pifon.methods.checkpoints as c, pifon.{0} as m; c.SECONDS_BETWEEN = 0.2; m.main()"


def stop_midway(entry, arguments, folder, number):
    process = subprocess.Popen(
        [sys.executable, "-c", HASTY.format(entry), *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as in a terminal
    )
    wait_for(lambda: (folder / "checkpoints/last.ckpt").exists() or process.poll() is not None)
    process.send_signal(number)
    printed = process.communicate(timeout=100)[1]
    assert not (folder / "result.h5").exists()
    return process.returncode, printed


def assert_same(one, other):
    for name, array in one.arrays().items():
        np.testing.assert_array_equal(array, other.arrays()[name])
    assert one.history == other.history


@pytest.mark.parametrize(
    "more", [[], ["optimizer=adamw", "scheduler=cosine", "schedule.validation=0.1"]]
)
def test_a_killed_run_resumes_to_the_unbroken_runs_maps_in_the_same_wandb_run(tmp_path, more):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    arguments = ["variant=generalized", *LONGER, *more, f"output_dir={broken}"]
    assert stop_midway("train", arguments, broken, signal.SIGKILL)[0] == -signal.SIGKILL
    assert 0 < load_checkpoint(broken / "checkpoints/last.ckpt")["global_step"] < 700
    assert "resumes" in train(*arguments).stdout
    train(*arguments[:-1], f"output_dir={whole}")
    maps = read_result(broken).maps
    assert_same(maps, read_result(whole).maps)
    before, after = read_runs(broken)
    assert before.id == after.id
    steps = [row["step"] for row in after.rows if "loss/misfit" in row]
    assert steps == [row["step"] for row in maps.history if "misfit" in row]


@pytest.mark.parametrize(
    "variant, number",
    [("generalized", signal.SIGINT), ("simplified", signal.SIGTERM), ("solved", signal.SIGTERM)],
)
def test_reconstruct_saves_on_a_signal_and_resumes(tmp_path, capsys, variant, number):
    np.save(tmp_path / "b1.npy", uniform_scan((28, 26, 24), snr=100).signal)
    arguments = ["reconstruct", "--b1", tmp_path / "b1.npy", "--axes", "xyz", "--voxel-size", 6]
    longer = ["variant.iterations=200"] if variant == "solved" else LONGER
    arguments += ["--frequency", FREQUENCY, "--variant", variant, *longer, "--out"]
    status, printed = stop_midway("cli", [*arguments, tmp_path / "a"], tmp_path / "a", number)
    assert status == 128 + number
    assert "Repeat the same command to resume" in printed and "Traceback" not in printed

    assert command(*arguments, tmp_path / "a", "--seed", 1) == 2
    assert "different configuration or input" in capsys.readouterr().err
    assert command(*arguments, tmp_path / "a") == 0
    assert "resumes" in capsys.readouterr().out
    assert command(*arguments, tmp_path / "b") == 0
    assert_same(read_result(tmp_path / "a").maps, read_result(tmp_path / "b").maps)


def test_another_input_in_the_same_folder_is_refused(tmp_path):
    pifon.reconstruct(uniform_scan(snr=100), "helmholtz", out=tmp_path)
    with pytest.raises(pifon.InputError, match="different configuration or input"):
        pifon.reconstruct(uniform_scan(snr=100, seed=1), "helmholtz", out=tmp_path)


@pytest.mark.parametrize("change", [np.diag([1.02, 1, 1]), Rotation.from_rotvec([0, 0, 0.02])])
def test_a_guide_with_another_voxel_size_or_turn_is_another_input(tmp_path, change):
    def with_guide(axes):
        values = np.random.default_rng(0).uniform(1, 2, (40, 36, 32))
        return with_reference(uniform_scan(snr=100), Image(values, from_matvec(0.003 * axes)))

    for _ in range(2):
        pifon.reconstruct(with_guide(np.eye(3)), "helmholtz", out=tmp_path)
    axes = change.as_matrix() if isinstance(change, Rotation) else change
    with pytest.raises(pifon.InputError, match="different configuration or input"):
        pifon.reconstruct(with_guide(axes), "helmholtz", out=tmp_path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:30000] + bytes(64) + b[30064:]],
)
def test_a_damaged_checkpoint_is_named(tmp_path, damage):
    scan, path = uniform_scan(snr=100), tmp_path / "checkpoints/last.ckpt"
    pifon.reconstruct(scan, "simplified", overrides=BRIEF, out=tmp_path)
    (tmp_path / "result.h5").unlink()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(pifon.InputError, match="last.ckpt is damaged .* Delete it"):
        pifon.reconstruct(scan, "simplified", overrides=BRIEF, out=tmp_path)


@pytest.mark.parametrize("writes", range(6))
def test_a_disk_that_fills_at_any_write_harms_no_earlier_result(tmp_path, monkeypatch, writes):
    def files():
        return {path: path.read_bytes() for path in tmp_path.glob("[!.]*.*")}

    def fsync(descriptor, room=iter(range(writes))):  # noqa: B008
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    pifon.reconstruct(uniform_scan(snr=100), "helmholtz", out=tmp_path)
    earlier = files()
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(pifon.StorageError, match="No space left"):
        pifon.reconstruct(
            uniform_scan(snr=50), "simplified", overrides=BRIEF, out=tmp_path, overwrite=True
        )
    assert files() == earlier
    assert not list(tmp_path.rglob("*.partial"))


def test_a_checkpoint_falls_due_within_20_seconds(monkeypatch):
    keeper = checkpoints.Checkpoints(None)
    assert not keeper.due
    later = checkpoints.time.monotonic() + 15
    monkeypatch.setattr(checkpoints.time, "monotonic", lambda: later)
    assert keeper.due


def test_submitits_requeue_signal_saves_and_resumes(tmp_path):
    sweep = ["-m", "hydra/launcher=submitit_local", "variant=generalized", *BRIEF]
    process = subprocess.Popen(
        train_command(*sweep, "schedule.steps=1500", f"output_dir={tmp_path}")
    )
    log = wait_for(lambda: next(tmp_path.glob(".submitit/*/*_log.err"), None))
    wait_for(lambda: "Training" in log.read_text())
    subprocess.run(["pkill", "-USR2", "-f", f"submitit.core._submit {tmp_path}"], check=True)
    assert process.wait(timeout=300) == 0
    assert "resumes" in log.with_suffix(".out").read_text()
    assert len({run.id for run in read_runs(tmp_path / "job")}) == 1
