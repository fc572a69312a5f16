"""Studies as pipelines and people leave them, of the uniform ball."""

import json
from pathlib import Path

import numpy as np
import pytest
from ball import AFFINE, BODY, RADIUS
from datasets import SPIN_ECHO, ball_study, empty_files, errors_of_validator, path_of, write_ball
from scans import save_nifti

from pifon.io.names import read_names
from pifon.io.result import read_result
from pifon.study.visits import find_visits


def statuses(root):
    assert ball_study(root, "group") == 0
    rows = (root / "derivatives/pifon/group.tsv").read_text().splitlines()[1:]
    return [row.split("\t")[2] for row in rows]


def chosen(visit):
    return {role: Path(path).name.split("_", 1)[1][:-7] for role, path in visit.options.items()}


def test_fmripreps_derivatives_need_no_filter_and_bring_their_own_t1(tmp_path):
    for session in "ab":
        empty_files(tmp_path, "anat", f"sub-1_ses-{session}_part-phase_T2w", "sub-1_ses-a_T1w")
    own = ["desc-preproc_T1w", "desc-brain_mask", "desc-ribbon_mask", "dseg", "label-GM_probseg"]
    own += ["desc-aseg_dseg", "desc-aparcaseg_dseg"]
    names = [f"sub-1_{space}{name}" for name in own for space in ("", "space-MNI152NLin6Asym_")]
    empty_files(tmp_path / "derivatives/fmriprep", "anat", *names)
    empty_files(tmp_path / "derivatives/fmriprep", "func", "sub-1_ses-a_task-x_desc-brain_mask")
    expected = {"reference": "desc-preproc_T1w", "mask": "desc-brain_mask", "labels": "dseg"}
    for visit in find_visits(tmp_path, None, {}):
        assert chosen(visit).items() > expected.items() and not visit.warnings

    (tmp_path / "derivatives/fmriprep/sub-1/anat/sub-1_desc-preproc_T1w.nii.gz").unlink()
    visit = find_visits(tmp_path, None, {})[0]
    assert "mask" not in visit.options and "left out, since it names no visit" in visit.warnings[0]


def test_a_visit_with_no_phase_is_passed_over(tmp_path, capsys):
    write_ball(tmp_path, "sub-1_ses-a")
    empty_files(tmp_path, "func", "sub-1_ses-b_task-rest_bold")
    save_nifti(path_of(tmp_path / "derivatives/x", "anat", "sub-1_mask"), RADIUS < 9, AFFINE)
    assert ball_study(tmp_path) == 0
    said = capsys.readouterr().out
    assert "Passed over:   sub-1_ses-b" in said and f"{np.sum(RADIUS < 9):,} measured" in said


def test_a_lesions_mask_is_not_the_body(tmp_path):
    write_ball(tmp_path, "sub-1")
    path = path_of(tmp_path / "derivatives/x", "anat", "sub-1_mask")
    save_nifti(path, RADIUS < 3, AFFINE, Type="Lesion")
    assert "mask" not in find_visits(tmp_path, None, {})[0].options


def test_what_matches_nothing_is_told(tmp_path, capsys):
    write_ball(tmp_path, "sub-1")
    empty_files(tmp_path / "derivatives/x", "anat", "sub-1_run-01_mask", "sub-1_run-01_dseg")
    filters = {"labels": {"run": "1"}, "mask": {"run": "*"}, "reference": {"acquisition": "x"}}
    (visit,) = find_visits(tmp_path, None, filters)
    assert {"labels", "mask"} < visit.options.keys()
    assert visit.warnings == [
        'The filter {"reference": {"acquisition": "x"}} matches no file that is used.'
    ]
    assert ball_study(tmp_path, "participant", "--derivatives", tmp_path / "derivatives") == 2
    assert "has nothing for this dataset" in capsys.readouterr().err


def test_a_hyphen_in_a_label_is_named(tmp_path, capsys):
    write_ball(tmp_path, "sub-pat-01")
    assert ball_study(tmp_path) == 2 and "cannot hold a hyphen" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("index\tname\n1.0\tcœur\n2.0\trim\n", "utf-8"),
        ("My labels\r\n\r\nIndex;Name;color\r\n1;cœur;red\r\n2,0; rim \r\n;;\r\n", "cp1252"),
        ('"name","index"\n"cœur",1\n"rim",2', "utf-16"),
        ("index  name\n1  cœur\n2  rim\n", "utf-8-sig"),
    ],
)
def test_names_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "dseg.tsv").write_bytes(text.encode(encoding))
    assert read_names(tmp_path / "dseg.tsv") == {1: "cœur", 2: "rim"}


@pytest.mark.parametrize("text", ["1\tcore\n", "index\tname\n1.5\tx\n", "index\tname\n1\ta\n1\tb"])
def test_names_that_cannot_be_read_are_told(tmp_path, text):
    write_ball(tmp_path, "sub-1")
    empty_files(tmp_path / "derivatives/x", "anat", "sub-1_dseg")
    (tmp_path / "derivatives/x/dseg.tsv").write_text(text)
    assert "keep their numbers" in find_visits(tmp_path, None, {})[0].warnings[0]


@pytest.mark.parametrize("change", [{"ImagingFrequency": 64}, {"ScanningSequence": "GR"}])
@pytest.mark.long
def test_a_corrected_sidecar_never_leaves_the_old_map_as_done(tmp_path, capsys, change):
    sidecar = write_ball(tmp_path, "sub-1").with_name("sub-1_part-phase_T2w.json")
    assert ball_study(tmp_path) == 0 and statuses(tmp_path) == ["ok"]
    sidecar.write_text(json.dumps(SPIN_ECHO))  # saved again, and no different
    assert ball_study(tmp_path) == 0 and statuses(tmp_path) == ["ok"]
    sidecar.write_text(json.dumps(SPIN_ECHO | change))
    assert statuses(tmp_path) == ["check"]
    assert ball_study(tmp_path) == 1 and "--overwrite" in capsys.readouterr().out
    assert ball_study(tmp_path, "participant", "--overwrite") == 0


def test_a_visit_whose_mask_is_gone_is_to_be_checked(tmp_path):
    write_ball(tmp_path, "sub-1")
    mask = path_of(tmp_path / "derivatives/x", "anat", "sub-1_mask")
    save_nifti(mask, BODY, AFFINE)
    assert ball_study(tmp_path) == 0 and statuses(tmp_path) == ["ok"]
    mask.unlink()
    assert statuses(tmp_path) == ["check"]


def test_a_warning_that_every_visit_has_leaves_none_ok(tmp_path):
    for number in "123":
        write_ball(tmp_path, f"sub-{number}", ScanningSequence="GR")
    assert ball_study(tmp_path) == 0 and statuses(tmp_path) == ["check"] * 3
    assert read_result(tmp_path / "derivatives/pifon/runs/sub-1").maps.warning_codes == [
        "single-echo"
    ]
    assert (tmp_path / "derivatives/pifon/group.html").read_text().count("holds B0") == 1


@pytest.mark.long
def test_the_derivatives_pass_the_official_validator(tmp_path):
    write_ball(tmp_path / "data", "sub-1")
    write_ball(tmp_path / "data", "sub-2_ses-a")
    assert ball_study(tmp_path / "data") == 0 and statuses(tmp_path / "data") == ["ok", "ok"]
    assert errors_of_validator(tmp_path / "data/derivatives/pifon", tmp_path / "deno") == []
