"""The tutorial's commands run as they are printed, and the manual lists every warning."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from helpers import ROOT
from helpers import pifon as command

import pifon
from pifon.data.remarks import Code
from pifon.report.remedies import REMEDIES


@pytest.mark.long
def test_the_tutorial_goes_from_nothing_to_a_map_a_table_and_a_figure(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).replace("\\\n", "").splitlines()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"shell": True, "cwd": tmp_path, "env": environment, "text": True}
    printed = [subprocess.check_output(each, **options) for each in commands]

    lines = printed[1].splitlines()
    assert len(lines) <= 12 and all(f"`{line.split(':')[0]}`" in page for line in lines)
    maps = pifon.read(tmp_path / "result")
    values = [row["conductivity"] for row in (*maps.tissues[-3:], *maps.region_values)]
    assert values == pytest.approx([2.14, 0.59, 0.34, 0.9], rel=0.15) and not maps.warnings
    both = pifon.read(tmp_path / "with-b1")
    for row, true in zip(both.tissues[-3:], [84.0, 73.5, 52.5], strict=True):
        assert row["permittivity_low"] < true < row["permittivity_high"]
    assert both.warning_codes == ["undetermined"] and both.tissues[-1]["permittivity_determined"]
    assert max(map(len, printed[2].splitlines())) <= 110  # the table fits on a terminal
    for name in [*re.findall(r"`((?:result|with-b1|study)/[\w.]+)`", page), "figure.png"]:
        assert (tmp_path / name).is_file()
    with (tmp_path / "study/change.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert all(abs(float(r["change"])) < 0.05 * float(r["before"]) for r in rows[-4:])
    assert "[HYDRA]" not in printed[-2] and "sub-01_ses-2 (2 of 2)" in printed[-2]
    for visit in (tmp_path / "study/runs").glob("sub-*"):  # their phases are blank in the air
        assert "no filter" in pifon.read(visit).finding("k-space")
    image = tmp_path / "example/nifti/se.nii.gz"
    with pytest.raises(pifon.InputError, match="looks like a magnitude image"):
        pifon.load(phase=image)
    with pytest.raises(pifon.InputError, match="Did you mean se_ph.nii.gz"):
        pifon.load(phase=image.with_name("se_phase.nii.gz"))
    assert len(rows) >= 4 and all(float(row["low"]) < 0 < float(row["high"]) for row in rows)


def test_the_example_replaces_nothing(tmp_path):
    (tmp_path / "mine.txt").touch()
    assert command("example", tmp_path) == 2


def test_the_manual_has_every_code_and_each_warnings_remedy():
    page = (ROOT / "docs/warnings.md").read_text()
    assert all(f"`{code}`" in page for code in get_args(Code))
    for code, remedy in REMEDIES.items():
        assert re.search(rf"\| {code} \|.*\| {re.escape(remedy)} \|", page.replace("`", ""))
