"""A study stays whole, whatever is refused, stopped, renamed or started twice."""

import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from ball import AFFINE, BODY, CONDUCTIVITY, RADIUS, X
from datasets import ball_study, empty_files, path_of, read_tsv, write_ball
from scans import save_nifti

from pifon.study.covariates import Covariates
from pifon.study.visits import Visit, find_visits

pytestmark = pytest.mark.long


def out_of(root):
    return root / "derivatives/pifon"


def contents(root):
    return {path: path.read_bytes() for path in out_of(root).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "words", [["--variant", "convection_reaction"], ["variant.phase_only=true"]]
)
def test_a_refusal_changes_nothing(tmp_path, capsys, words):
    for name in ("sub-1", "sub-2"):
        write_ball(tmp_path, name)
    assert ball_study(tmp_path) == ball_study(tmp_path, "group") == 0
    before = contents(tmp_path)
    assert ball_study(tmp_path, "participant", *words) == 1
    assert "--overwrite" in capsys.readouterr().out and contents(tmp_path) == before
    assert ball_study(tmp_path, "group") == 0
    assert [row["status"] for row in read_tsv(out_of(tmp_path) / "group.tsv")] == ["ok", "ok"]


def test_variants_are_never_mixed_silently(tmp_path, capsys):
    for name in ("sub-1", "sub-2", "sub-3"):
        write_ball(tmp_path, name)
    other = ["--variant", "convection_reaction"]
    assert ball_study(tmp_path, "participant", "--participant-label", 1, 2) == 0
    assert ball_study(tmp_path, "participant", *other) == 1
    assert not (out_of(tmp_path) / "runs/sub-3").exists()
    assert ball_study(tmp_path, "participant", "--participant-label", 3, *other) == 0
    assert "sub-1, sub-2 came from another variant" in capsys.readouterr().out
    assert ball_study(tmp_path, "group") == 0
    rows = read_tsv(out_of(tmp_path) / "group.tsv")
    assert [(row["status"], row["variant"][:4]) for row in rows][1:] == [
        ("ok", "helm"),
        ("check", "conv"),
    ]


def test_another_version_is_flagged(tmp_path, monkeypatch, capsys):
    for name in ("sub-1", "sub-2", "sub-3"):
        write_ball(tmp_path, name)
    assert ball_study(tmp_path, "participant", "--participant-label", 1, 2) == 0
    monkeypatch.setattr("pifon.run.provenance.__version__", "9.0")
    assert ball_study(tmp_path) == ball_study(tmp_path, "group") == 0
    assert "sub-3: It was reconstructed by helmholtz in pifon 9.0" in capsys.readouterr().out


def test_the_same_command_started_twice_shares_the_work(tmp_path):
    for number in range(8):
        write_ball(tmp_path, f"sub-{number}")
    command = [sys.executable, "-m", "pifon", "bids", tmp_path, out_of(tmp_path), "participant"]
    both = [
        subprocess.Popen([*command, "--variant", "helmholtz"], stdout=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    said = [each.communicate(timeout=300)[0] for each in both]
    assert [each.returncode for each in both] == [0, 0]
    assert sum(text.count("Median:") for text in said) == 8
    assert all("Finished:      8 of 8" in text for text in said)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_signal_between_a_run_and_its_export_leaves_no_stale_map(tmp_path, monkeypatch, level):
    def exported():
        return np.nanmedian(
            nibabel.load(out_of(tmp_path) / "sub-1/anat/sub-1_conductivity.nii.gz").dataobj
        )

    def interrupt(*_):
        raise KeyboardInterrupt

    write_ball(tmp_path, "sub-1")
    assert ball_study(tmp_path) == 0
    first = exported()
    write_ball(tmp_path, "sub-1", ImagingFrequency=64)
    with monkeypatch.context() as patch:
        patch.setattr("pifon.study.derivatives.export", interrupt)
        assert ball_study(tmp_path, "participant", "--overwrite") == 130
    assert ball_study(tmp_path, level) == 0
    assert exported() == pytest.approx(2 * first)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_renamed_labels_reach_the_table_and_the_report(tmp_path, level):
    write_ball(tmp_path, "sub-1")
    save_nifti(path_of(tmp_path / "derivatives/x", "anat", "sub-1_dseg"), BODY, AFFINE)
    for name in ("agar", "saline"):
        (tmp_path / "derivatives/x/dseg.tsv").write_text(f"index\tname\n1\t{name}\n")
        assert ball_study(tmp_path, "participant" if name == "agar" else level) == 0
    assert read_tsv(out_of(tmp_path) / "sub-1/anat/sub-1_tissues.tsv")[1]["name"] == "saline"
    page = (out_of(tmp_path) / "sub-1.html").read_text()
    assert ">saline<" in page and ">agar<" not in page


def test_with_300_visits_the_first_job_starts_before_the_others_are_composed(tmp_path, monkeypatch):
    from hydra._internal.config_loader_impl import ConfigLoaderImpl

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    empty_files(tmp_path, "anat", *(f"sub-{n}_part-phase_T2w" for n in range(300)))
    composed, compose = [], ConfigLoaderImpl.load_sweep_config
    monkeypatch.setattr(
        ConfigLoaderImpl,
        "load_sweep_config",
        lambda *a, **k: composed.append(1) or compose(*a, **k),
    )
    monkeypatch.setattr("pifon.study.participants.run_job", interrupt)
    assert ball_study(tmp_path) == 130 and 0 < len(composed) < 5


@pytest.mark.parametrize(
    "name",
    [
        "label-tumor_mask",
        "desc-tumor_dseg",
        "desc-lesion_roi",
        "desc-regions_dseg",
        "desc-lesion_mask",
    ],
)
def test_outlines_are_found_under_their_usual_names(tmp_path, name):
    empty_files(tmp_path, "anat", "sub-1_ses-a_part-phase_T2w")
    derived = [f"sub-1_ses-a_{name}", "sub-1_desc-brain_mask", "sub-1_label-GM_mask"]
    empty_files(tmp_path / "derivatives/x", "anat", *derived)
    options = find_visits(tmp_path, None, {})[0].options
    assert name in options["regions"] and "brain" in options["mask"] and "labels" not in options


def test_the_maps_go_onto_the_t1_and_into_a_template(tmp_path, capsys):
    """The template lies 20 mm to the right of the subject, which ITK's frame counts as −x."""
    write_ball(tmp_path, "sub-1")
    derived, fine = tmp_path / "derivatives/fmriprep", AFFINE @ np.diag([0.5, 0.5, 0.5, 1])
    save_nifti(path_of(derived, "anat", "sub-1_desc-brain_mask"), RADIUS < 9, AFFINE)
    t1 = np.kron(100.0 * BODY + X, np.ones((2, 2, 2)))
    save_nifti(path_of(derived, "anat", "sub-1_desc-preproc_T1w"), t1, fine)
    template = path_of(derived, "anat", "sub-1_space-MNI152NLin6Asym_desc-preproc_T1w")
    save_nifti(template, t1, fine)
    shift = sitk.CompositeTransform([sitk.TranslationTransform(3, (20, 0, 0))])
    sitk.WriteTransform(
        shift, template.with_name("sub-1_from-T1w_to-MNI152NLin6Asym_mode-image_xfm.h5")
    )
    spaces = ["phantom.register=no", "--output-spaces", "T1w", "MNI152NLin6Asym"]
    assert ball_study(tmp_path, "participant", *spaces) == 0

    def centre_of(space):
        image = nibabel.load(out_of(tmp_path) / f"sub-1/anat/sub-1{space}_conductivity.nii.gz")
        values = image.get_fdata()
        assert np.nanmedian(values) == pytest.approx(CONDUCTIVITY, rel=0.2)
        return nibabel.affines.apply_affine(image.affine, np.argwhere(np.isfinite(values)).mean(0))

    assert centre_of("_space-T1w") == pytest.approx(centre_of(""), abs=1.5)
    assert centre_of("_space-MNI152NLin6Asym") - centre_of("_space-T1w") == pytest.approx(
        [20, 0, 0], abs=0.1
    )
    sidecar = json.loads((out_of(tmp_path) / "sub-1/anat/sub-1_conductivity.json").read_text())
    assert sidecar["SkullStripped"] is True
    assert ball_study(tmp_path, "participant", *spaces, "OASIS30ANTs") == 1
    assert "need a transform from-T1w_to-OASIS30ANTs" in capsys.readouterr().out
    assert ball_study(tmp_path, "participant", *spaces) == 0


def test_visits_are_taken_in_the_order_of_time(tmp_path):
    def order(*labels):
        visits = [Visit("1", label) for label in labels]
        return [visit.session for visit in Covariates(tmp_path, visits).in_order(visits)]

    assert order("10", "2") == ["2", "10"] and order("post", "pre") == ["pre", "post"]
    (tmp_path / "sub-1").mkdir()
    table = "session_id\tacq_time\nses-a\t2024-05-01T10:00:00\nses-b\t2023-01-01T09:00:00\n"
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text(table)
    assert order("a", "b") == ["b", "a"]


@pytest.mark.parametrize(
    "text, encoding, problem",
    [
        ("participant_id\tgroup\nsub-1\tcontrôle\n", "utf-8-sig", None),
        ("Participant_ID;group;\r\n1; contrôle ;\r\n;;\r\n", "cp1252", None),
        ("participant_id\tgroup\nsub-1\ta\nsub-1\tb\n", "utf-8", "two rows"),
        ('participant_id\tgroup\nsub-1\t"a\nsub-2\tb\n', "utf-8", "left out"),
        ("id\tgroup\nsub-1\ta\n", "utf-8", "needs a column participant_id"),
    ],
)
def test_participants_are_read_as_people_save_them_or_named(tmp_path, text, encoding, problem):
    (tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    covariates = Covariates(tmp_path, [visit := Visit("1", None)])
    assert covariates.of(visit) == ({} if problem else {"group": "contrôle"})
    assert [problem in each for each in covariates.problems] == ([True] if problem else [])
