"""The examples, and the public names that they use."""

import os
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import BRIEF, ROOT, SMALL_HEAD, radial_phase, train, uniform_scan

import pifon
from pifon.data.remarks import Remark
from pifon.io.result import read_result

EXAMPLES = ROOT / "examples"


@pytest.mark.long
def test_the_example_with_its_own_residual_and_trainer_runs(tmp_path):
    command = [sys.executable, EXAMPLES / "own_residual.py"]
    printed = subprocess.check_output(command, text=True, cwd=tmp_path)
    assert float(printed.split()[-2]) == pytest.approx(0.6, rel=0.03)


@pytest.mark.long
@pytest.mark.accuracy
def test_the_example_block_finds_the_phase_that_it_stands_for(simulate, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    scan = simulate(*SMALL_HEAD, "phantom.labels=true")[0]
    x, y, _ = (np.argwhere(scan.mask) * scan.grid.spacing).T
    phase = scan.phase.copy()
    phase[scan.mask] += 60 * ((x - x.mean()) ** 2 - (y - y.mean()) ** 2)
    overrides = ["variant.blocks=[own_block:EddyCurrents]"]
    before, after = (
        float(pifon.reconstruct(each, overrides=overrides).finding("block").split()[0])
        for each in (scan, replace(scan, phase=phase))
    )
    assert after - before == pytest.approx(60, rel=0.2)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("mine", "colour", np.ones((1, 1000))), "is none of"),
        (("mine", "phase", np.ones(1000)), "must be finite and have the shape"),
        (("level", "phase", np.ones((1, 1000))), "Another block is named level"),
    ],
)
def test_a_faulty_block_is_refused(monkeypatch, arguments, cause):
    class Mine(pifon.Block):
        def __init__(self, scan):
            super().__init__(*arguments, spread=1)

    monkeypatch.setitem(sys.modules, "mine", type(sys)("mine"))
    sys.modules["mine"].Mine = Mine
    with pytest.raises(pifon.InputError, match=cause):
        scan = uniform_scan((10, 10, 10), snr=100)
        pifon.reconstruct(scan, "solved", overrides=["variant.blocks=[mine:Mine]"])


def doubled(b1, eps_c, k0_squared, coupling):
    return pifon.residuals.simplified(b1, eps_c, 2 * k0_squared)


@pytest.mark.long
@pytest.mark.accuracy
def test_a_residual_that_the_configuration_names_is_the_one_that_is_solved(monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", type(sys)("mine"))
    sys.modules["mine"].doubled = doubled
    overrides = ["+variant.residual=mine:doubled", "schedule.steps=400"]
    maps = pifon.reconstruct(uniform_scan(snr=200), "simplified", overrides=overrides)
    assert np.median(maps.conductivity) == pytest.approx(0.7 / 2, rel=0.05)


def test_a_method_is_a_file_and_a_config(tmp_path):
    words = ["--config-dir", EXAMPLES / "conf", "variant=blurred", "variant.width=2", "logger=none"]
    path = os.pathsep.join([str(EXAMPLES), *sys.path])
    done = train(*words, f"output_dir={tmp_path}", PYTHONPATH=path)
    assert done.returncode == 0, done.stderr
    assert read_result(tmp_path).config["variant"]["width"] == 2


def test_a_method_can_be_passed_as_an_object(tmp_path):
    method = runpy.run_path(EXAMPLES / "own_method.py")["Blurred"](width=0.5)
    maps = pifon.reconstruct(radial_phase((14, 14, 14), 0.005, slope=0)[0], method, out=tmp_path)
    assert maps.conductivity[4:-4, 4:-4, 4:-4] == pytest.approx(0.5, rel=1e-3)


def test_a_method_is_told_no_name_of_a_file():
    class Spy(pifon.Method):
        def reconstruct(self, task):
            raise LookupError(repr(task))

    scan = uniform_scan(
        notes=("secret.nii is resampled",), warnings=(Remark("names", "secret.json"),)
    )
    with pytest.raises(LookupError, match="Measurement") as caught:
        pifon.reconstruct(scan, Spy(name="spy"))
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("variant", ["auto", "generalized", "solved", "helmholtz"])
def test_a_misspelt_key_is_refused(variant):
    with pytest.raises(pifon.InputError, match="Unknown option variant.smothing"):
        pifon.reconstruct(uniform_scan(), variant, overrides=["+variant.smothing=3", *BRIEF])


@pytest.mark.parametrize(
    "target, cause", [("nowhere.Mine", "imported"), ("json.loads", "subclass")]
)
def test_a_target_that_is_no_method_is_refused(target, cause):
    with pytest.raises(pifon.InputError, match=cause):
        pifon.reconstruct(uniform_scan(), overrides=[f"+variant._target_={target}"])
