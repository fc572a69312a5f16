"""Ordinary exports are read, and what lies there unused is named."""

import zipfile
from io import BytesIO

import numpy as np
import pydicom
import pytest
from ball import BODY, MAGNITUDE, PHASE, X, phase_error, save
from datasets import empty_files
from dicoms import counts, write_series
from helpers import FREQUENCY
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

import pifon
from pifon.io.names import read_names
from pifon.study.visits import find_visits

IMAGE = np.abs(1000 * BODY + np.random.default_rng(0).normal(0, 10, BODY.shape))
SPOILED = {"ImagingFrequency": 128, "ScanningSequence": "GR", "SequenceVariant": "SP"}


@pytest.fixture
def dicom(tmp_path):
    write_series(tmp_path / "dicom/4", 4, ("M", IMAGE))
    write_series(tmp_path / "dicom/5", 5, ("P", counts(PHASE + 1)))
    return tmp_path / "dicom"


def is_the_ball(path):
    scan = pifon.load(phase=path)
    return phase_error(scan) < 0.003 and scan.image is not None and not scan.warnings


def rewrite(folder, change):
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        change(file := pydicom.dcmread(path))
        file.save_as(path)


def test_links_to_folders_are_followed_even_in_a_circle(dicom, tmp_path):
    (links := tmp_path / "links").mkdir()
    for name, target in {"a": dicom / "4", "b": dicom / "5", "again": links}.items():
        (links / name).symlink_to(target)
    assert is_the_ball(links)


def test_a_zip_file_is_read_and_no_entry_leaves_its_folder(dicom, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "a/b"))
    scratch.mkdir(parents=True)
    with zipfile.ZipFile(path := tmp_path / "Doe.zip", "w") as archive:
        for file in dicom.rglob("*-*"):
            archive.writestr(f"../../{file.name}", file.read_bytes())
        archive.writestr(str(tmp_path / "a/escaped"), "text")
    assert is_the_ball(path) and [*(tmp_path / "a").rglob("*")] == [scratch]
    pifon.reconstruct(pifon.load(phase=f"{path}:/5"), "helmholtz")
    for limit in ("MOST_FILES", "MOST_BYTES"):
        with monkeypatch.context() as patch, pytest.raises(pifon.InputError, match="Unpack the"):
            patch.setattr(f"pifon.io.archive.{limit}", 10)
            pifon.load(phase=path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(pifon.InputError, match="cannot be unpacked"):
        pifon.load(phase=path)


@pytest.mark.parametrize("form", ["deflated", "RLE", "JPEG 2000", "a series for each file"])
def test_dicom_in_other_forms_is_read(dicom, form):
    def change(file):
        if form == "deflated":
            file.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
        elif form == "RLE":
            file.compress(uid.RLELossless)
        elif form == "JPEG 2000":
            Image.fromarray(file.pixel_array.astype("u2")).save(
                frame := BytesIO(), "JPEG2000", no_jp2=True
            )
            file.PixelRepresentation, file.PixelData = 0, encapsulate([frame.getvalue()])
            file["PixelData"].VR, file.file_meta.TransferSyntaxUID = "OB", uid.JPEG2000Lossless
        else:
            file.SeriesInstanceUID = uid.generate_uid()

    rewrite(dicom, change)
    assert is_the_ball(dicom)


def test_corrupted_slice_timing_is_no_fault_of_the_images(dicom, tmp_path, monkeypatch):
    import dcm2niix

    (talker := tmp_path / "talker").write_text(
        f'#!/bin/sh\necho "Warning: Slice timing appears corrupted"\nexec "{dcm2niix.bin}" "$@"\n'
    )
    talker.chmod(0o755)
    monkeypatch.setattr(dcm2niix, "bin", str(talker))
    assert is_the_ball(dicom)


def test_derived_dixon_images_beside_the_echoes_are_passed_over(tmp_path):
    derived = [
        ("W", IMAGE, {"ImageType": ["DERIVED", "PRIMARY", k, k, "DERIVED"]})
        for k in ("W", "F", "IP")
    ]
    assert is_the_ball(write_series(tmp_path, 5, ("M", IMAGE), ("P", counts(PHASE + 1)), *derived))


@pytest.mark.parametrize("absent", [(9,), (3, 4, 15)])
def test_repeats_that_lack_the_same_slices_are_refused(tmp_path, absent):
    repeats = [("P", counts(PHASE), {"AcquisitionNumber": n}) for n in (1, 2)]
    with pytest.raises(pifon.InputError, match="lacks slices"):
        pifon.load(phase=write_series(tmp_path, 5, *repeats, absent=absent))


def test_transmit_channels_are_sorted_by_their_tags_however_they_are_numbered(tmp_path):
    sizes = [np.round(500 * (2 + np.sin(X / 5 + n))) for n in range(4)]
    comments = [{"ImageComments": f"Tx channel {n + 1}"} for n in range(4)]
    write_series(tmp_path / "m", 4, *(("M", s, c) for s, c in zip(sizes, comments, strict=True)))
    write_series(
        tmp_path / "p", 5, *(("P", counts(0.4 * n * X), c) for n, c in enumerate(comments))
    )
    numbers = iter(np.random.default_rng(0).permutation(1000).tolist())
    rewrite(tmp_path, lambda file: setattr(file, "InstanceNumber", 1 + next(numbers)))
    scan = pifon.load(magnitude=tmp_path / "m", phase=tmp_path / "p", phase_kind="relative")
    np.testing.assert_allclose(scan.magnitude, np.stack(sizes, -1))


def test_each_echos_file_may_hold_repeats_between_which_b0_changes(tmp_path):
    files, fields = [], np.stack([20 + X + drift * (X / 10) ** 2 for drift in (0, 2, -2)], -1)  # Hz
    for ms in (10, 20, 30):
        phase = np.angle(np.exp(1j * (PHASE[..., None] + 2e-3 * np.pi * fields * ms)))
        times = {"EchoTime": ms / 1e3, "EchoTime1": 0.01, "EchoTime2": 0.02}
        files.append(save(tmp_path / f"e{ms}.nii", phase, **SPOILED | times))
    scan = pifon.load(phase=files, mask=save(tmp_path / "k.nii", BODY))
    assert phase_error(scan) < 1e-4 and not scan.warnings


def test_a_double_angle_pair_gives_the_map_and_other_pairs_are_explained(tmp_path):
    turn = np.radians(60) * MAGNITUDE
    pair = [save(tmp_path / f"{n}.nii", IMAGE * np.sin(n * turn), FlipAngle=60 * n) for n in (2, 1)]
    files = {"phase": save(tmp_path / "p.nii", PHASE), "mask": save(tmp_path / "k.nii", BODY)}
    scan = pifon.load(magnitude=pair, frequency=FREQUENCY, **files)
    np.testing.assert_allclose(scan.magnitude[BODY], turn[BODY], rtol=1e-5)
    with pytest.raises(pifon.InputError, match="needs the FlipAngle"):
        pifon.load(magnitude=pair[:1] * 2, frequency=FREQUENCY, **files)


def test_a_sidecar_in_capitals_is_read(tmp_path):
    path = save(tmp_path / "p.nii", PHASE, EchoTime=0.005, **SPOILED)
    path.with_suffix(".json").rename(path.with_suffix(".JSON"))
    assert pifon.load(phase=path).warning_codes == ["single-echo"]


def test_probability_maps_in_one_file_are_named_by_their_label_map(tmp_path):
    maps = save(tmp_path / "probseg.nii", 1.0 * np.stack([X > 0, X < 0], -1), LabelMap=["GM", "WM"])
    scan = pifon.load(phase=save(tmp_path / "p.nii", PHASE), fractions=maps, frequency=FREQUENCY)
    assert scan.legend.labels == {1: "GM", 2: "WM"}


def test_an_unclosed_quote_does_not_swallow_the_names_after_it(tmp_path):
    (table := tmp_path / "dseg.tsv").write_text('index\tname\n1\t"core\n2\trim\n3\t"far"\n')
    with pytest.raises(pifon.InputError, match="line 2: a quotation mark is not closed"):
        read_names(table)
    table.write_text('index\tname\n1\t5" tube\n2\t"a ""b"""\n')
    assert read_names(table) == {1: '5" tube', 2: 'a "b"'}


@pytest.mark.parametrize("folder", ["swi", "extra_data"])
def test_a_filter_may_ask_for_any_folder(tmp_path, folder):
    for datatype in ("anat", folder):
        empty_files(tmp_path, datatype, "sub-1_part-phase_T2w")
    (visit,) = find_visits(tmp_path, None, {"phase": {"datatype": folder}})
    assert f"/{folder}/" in visit.options["phase"]


def test_anatomy_in_another_visit_or_in_a_template_is_named(tmp_path):
    empty_files(tmp_path, "anat", "sub-1_ses-a_part-phase_T2w", "sub-1_ses-b_part-phase_T2w")
    empty_files(
        tmp_path / "derivatives/x",
        "anat",
        "sub-1_ses-a_dseg",
        "sub-1_ses-a_space-MNI152Lin_label-tumor_mask",
    )
    first, second = find_visits(tmp_path, None, {})
    assert ["template's space" in each for each in first.warnings] == [True]
    assert ["ses-a_dseg.nii.gz: not used" in each for each in second.warnings] == [True]
