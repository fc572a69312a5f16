"""`pifon bids` on a small dataset of simulated heads."""

import csv
import json
import shutil

import nibabel
import numpy as np
import pytest
from datasets import empty_files, path_of, write_head
from helpers import SMALL_HEAD, pifon
from scans import save_nifti

from pifon.io.names import fraction_names
from pifon.io.result import read_result
from pifon.study.visits import find_visits

pytestmark = pytest.mark.long

QUICK = ["variant.iterations=12"]
HOSTILE = "=1+1 <img src=x> $a$"


@pytest.fixture
def study(simulate, tmp_path):
    """Four subjects: the third is noisy, and the fourth corrupt."""
    dataset = tmp_path / "a study's $data, 1"
    for number, snr in enumerate([150, 150, 15, 150], 1):
        case = simulate(*SMALL_HEAD, "phantom.labels=true", f"seed={number}", f"noise.snr={snr}")
        phase = write_head(dataset, f"sub-0{number}", case.measurement)
    table = f"index\tname\n4\t{HOSTILE}\n5\twhite\n"
    (dataset / "derivatives/tissues/dseg.tsv").write_text(table)
    shutil.copy(phase, tmp_path / "sound.nii.gz")
    phase.write_bytes(phase.read_bytes()[:2000])
    return dataset, dataset / "derivatives" / "pifon", phase


def test_a_corrupt_subject_fails_alone_and_a_bad_scan_stands_out(study, tmp_path, capfd):
    dataset, out, corrupt = study
    assert pifon("bids", dataset, out, "participant", *QUICK) == 1
    said = capfd.readouterr().out
    assert "3 of 4 visits" in said and f"sub-04: {corrupt} is truncated" in said
    stem = out / "sub-01" / "anat" / "sub-01"
    maps = read_result(out / "runs" / "sub-01").maps
    for end, array in {"": maps.conductivity, "_desc-sd": maps.conductivity_sd}.items():
        np.testing.assert_allclose(nibabel.load(f"{stem}{end}_conductivity.nii.gz").dataobj, array)
    sources = json.loads(stem.with_name("sub-01_conductivity.json").read_text())["Sources"]
    assert "bids:raw:sub-01/anat/sub-01_part-mag_T2w.nii.gz" in sources

    assert pifon("bids", dataset, out, "group") == 0
    rows = list(csv.DictReader((out / "group.tsv").read_text().splitlines(), delimiter="\t"))
    statuses = {row["participant_id"]: row["status"] for row in rows}
    assert list(statuses.values()) == ["ok", "ok", "check", "failed"]
    white = [row for row in rows if row["name"] == "white"]
    assert len(white) == 3
    assert all(float(r["conductivity_low"]) < 0.342 < float(r["conductivity_high"]) for r in white)
    assert "'" + HOSTILE in {row["name"] for row in rows}
    page = (out / "group.html").read_text()
    assert page.index('id="sub-04"') < page.index('id="sub-03"') < page.index('id="sub-01"')
    assert "Its SNR is" in page and "<img src=x>" not in page and "&lt;img src=x&gt;" in page

    # A rerun does only what is missing, here through another launcher.
    written = (out / "runs/sub-01/job.json").stat().st_mtime_ns
    (out / "sub-02.html").unlink()
    shutil.copy(tmp_path / "sound.nii.gz", corrupt)
    launcher = ["hydra/launcher=local", "hydra.launcher.n_jobs=2"]
    assert pifon("bids", dataset, out, "participant", *launcher, *QUICK) == 0
    assert "4 of 4 visits, 3 of them in an earlier run" in capfd.readouterr().out
    assert (out / "runs/sub-01/job.json").stat().st_mtime_ns == written
    assert (out / "sub-02.html").exists()
    assert pifon("bids", dataset, out, "participant", "--participant-label", "01", "seed=1") == 1
    assert "different configuration" in capfd.readouterr().out


def names(visit):
    return {k: [p.split("/")[-1] for p in np.ravel(v)] for k, v in visit.options.items()}


def test_each_visit_gets_its_own_files(tmp_path):
    dataset = tmp_path / "sub-9" / "ses-9"
    echoes = [f"sub-1_ses-a_echo-{n}_part-{p}_MEGRE" for p in ("phase", "mag") for n in (1, 2)]
    others = ["sub-1_ses-a_T1w", "sub-1_ses-b_part-phase_T1w", "sub-1_ses-b_part-mag_T1w"]
    empty_files(dataset, "anat", *echoes, *others, "sub-2_part-real_T2w", "sub-2_part-imag_T2w")
    empty_files(dataset, "fmap", "sub-1_ses-a_TB1map")
    empty_files(dataset, "func", "sub-1_ses-a_task-rest_part-phase_bold")
    masks = [f"sub-1_ses-a{space}_desc-brain_mask" for space in ("", "_space-MNI152NLin6Asym")]
    maps = [f"sub-2_label-{tissue}_probseg" for tissue in ("GM", "WM")]
    empty_files(dataset / "derivatives/x", "anat", *masks, *maps, "sub-1_ses-a_dseg", "sub-1_dseg")

    first, second, third = find_visits(dataset, None, {})
    expected = {"phase": echoes[:2], "image": echoes[2:], "magnitude": ["sub-1_ses-a_TB1map"]}
    expected |= {"reference": others[:1], "mask": masks[:1], "labels": ["sub-1_ses-a_dseg"]}
    assert names(first) == {k: [f"{name}.nii.gz" for name in v] for k, v in expected.items()}
    assert (second.name, list(second.options)) == ("sub-1_ses-b", ["phase", "image"])
    assert (third.name, list(third.options)) == ("sub-2", ["real", "imaginary", "fractions"])
    assert fraction_names(third.options["fractions"]) == {1: "GM", 2: "WM"}


def test_an_ambiguous_choice_is_named_and_a_filter_settles_it(tmp_path, capsys):
    runs = [f"sub-1_run-0{number}_part-phase_T2w" for number in (1, 2)]
    empty_files(tmp_path, "anat", *runs, "sub-1_T1w", "sub-2_T1w")
    command = ["bids", tmp_path, tmp_path / "out", "participant", "--dry-run"]
    assert pifon(*command) == 0
    said = capsys.readouterr().out
    assert all(run in said for run in runs) and '{"phase": {"run": "01"}}' in said
    assert "no image with part-phase" in said

    (tmp_path / "f.json").write_text('{"phase": {"run": 2}, "reference": null}')
    assert pifon(*command, "--bids-filter-file", tmp_path / "f.json") == 0
    said = capsys.readouterr().out
    assert runs[1] in said and runs[0] not in said and "T1w" not in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "words, cause",
    [
        (["data/sub-1", "out", "participant"], "not a BIDS dataset"),
        (["data", "data", "participant"], "the dataset itself"),
        (["data", "data/sub-1", "participant"], "not pifon's"),
        (["data", "out", "participant", "--participant-label", "sub-7"], "no sub-7"),
        (["data", "out", "participant", "--bids-filter-file", "f.json"], "acq is none of"),
        (["data", "out", "participant", "--derivatives", "nowhere"], "no such folder"),
        (["data", "out", "participant", "varient=solved"], "varient"),
        (["data", "${out}", "participant"], "interpolation"),
        (["data", "out", "group"], "holds no study"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    empty_files(tmp_path / "data", "anat", "sub-1_part-phase_T2w")
    (tmp_path / "f.json").write_text('{"phase": {"acq": "fast"}}')
    assert pifon("bids", *words) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_visits_regions_get_rows_with_their_names(simulate, tmp_path):
    scan = simulate(*SMALL_HEAD, "phantom.labels=true").measurement
    write_head(tmp_path, "sub-01", scan)
    path = path_of(tmp_path / "derivatives/tissues", "anat", "sub-01_desc-regions_dseg")
    save_nifti(path, np.uint8(scan.labels == 5), np.diag([1e3, 1e3, 1e3, 1]) @ scan.grid.affine)
    path.with_name("sub-01_desc-regions_dseg.tsv").write_text("index\tname\n1\tdeep\n")
    assert pifon("bids", tmp_path, tmp_path / "derivatives/pifon", "participant", *QUICK) == 0
    table = (tmp_path / "derivatives/pifon/sub-01/anat/sub-01_tissues.tsv").read_text()
    *_, row = csv.DictReader(table.splitlines(), delimiter="\t")
    assert (row["region"], row["name"]) == ("1", "deep")
    assert float(row["conductivity_low"]) < float(row["conductivity"]) < 0.5
