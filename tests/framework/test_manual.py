"""The code in the manual's pages on experiments runs as it is printed, but for fewer steps."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import BRIEF, CONDUCTIVITY, ROOT, uniform_scan
from scans import nifti_options

pytestmark = pytest.mark.long

BLOCKS = [
    block
    for page in ("extending", "sweeps")
    for block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S)
]
FILES = {m[1]: text for _, text in BLOCKS if (m := re.match(r"# (mine/\S+)", text))}
PROGRAMS = [text for kind, text in BLOCKS if kind == "python" and text not in FILES.values()]
COMMANDS = [
    line
    for kind, text in BLOCKS
    for line in text.replace("\\\n", "").splitlines()
    # The others need a cluster, a server or many minutes, or have tests of their own.
    if kind == "sh" and not re.search(r"slurm|^wandb|experiments/|summarize|cohort|devices", line)
]
# The paper's larger phantoms would each be simulated first.
SMALLER = {
    "phantom=four_compartment": "phantom=mie",
    "experiment=cylinder": "experiment=cylinder phantom=mie",
    "experiment=snr_sweep": "experiment=snr_sweep phantom=mie variant=helmholtz",
    "noise.snr=200,20 noise.missing=0,0.8": "noise.snr=200",
    "n_trials=20": "n_trials=2",
    "x_ph.nii.gz": "phase.nii.gz --mask mask.nii",
}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    nifti_options(tmp_path)
    for name, text in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.mark.parametrize("command", COMMANDS, ids=range(len(COMMANDS)))
def test_a_command_gives_a_result(command, tmp_path):
    for large, small in SMALLER.items():
        command = command.replace(large, small)
    done = subprocess.run(" ".join([command, *BRIEF]), shell=True, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.rglob("result.h5"))


@pytest.mark.parametrize("program", PROGRAMS, ids=range(len(PROGRAMS)))
def test_a_program_finds_the_conductivity(program):
    names = {"scan": uniform_scan(snr=200)}
    exec(program, names)
    assert names["values"].conductivity == pytest.approx([CONDUCTIVITY], rel=0.1)


def test_the_example_with_its_own_network_loss_scheduler_and_callback_is_short_and_right():
    path = ROOT / "examples/own_training.py"
    printed = subprocess.check_output([sys.executable, path], text=True)
    assert float(printed.split()[-2]) == pytest.approx(0.6, rel=0.05)
    assert len(path.read_text().splitlines()) < 40
