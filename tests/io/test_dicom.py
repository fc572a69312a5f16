"""Folders of DICOM files, as scanners and archives leave them."""

import json
import struct

import numpy as np
import pytest
from ball import BODY, MAGNITUDE, PHASE, RADIUS, X, Y, phase_error
from dicoms import counts, write_series
from helpers import pifon as command
from helpers import train

import pifon

IMAGE = np.abs(1000 * BODY + np.random.default_rng(0).normal(0, 10, BODY.shape))
GRADIENT_ECHO = {"ScanningSequence": "GR", "SequenceVariant": "SP", "SeriesDescription": "gre"}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "PRIVATE_PERSON"


@pytest.fixture
def spin_echo(folder):
    write_series(folder, 4, ("M", IMAGE))
    return write_series(folder, 5, ("P", counts(PHASE + 1)))


def is_the_ball(scan):
    """It is symmetric, so that dcm2niix's flips do not matter."""
    return phase_error(scan) < 0.003 and scan.mask.sum() == pytest.approx(BODY.sum(), rel=0.02)


def test_no_name_of_the_patient_is_stored_or_logged(spin_echo, tmp_path, monkeypatch):
    words = ["reconstruct", "--phase", spin_echo, "--variant", "helmholtz", "logger=wandb"]
    monkeypatch.setattr("sys.argv", ["pifon", *map(str, words)])
    assert command(*words, f"logger.run_name=phase:{spin_echo}", "--out", tmp_path / "out") == 0
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert any(path.suffix == ".wandb" for path in files)
    assert [path.name for path in files if b"PRIVATE" in path.read_bytes()] == []


@pytest.mark.long
def test_a_sweep_keeps_no_name_of_the_folder(spin_echo, tmp_path):
    words = ["-m", "phantom=file", f"phantom.phase={spin_echo}", "variant=helmholtz", "seed=1,2"]
    assert train(*words, f"output_dir={tmp_path / 'out'}").returncode == 0
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert "name: helmholtz" in (tmp_path / "out/multirun.yaml").read_text()
    assert [path.name for path in files if b"PRIVATE" in path.read_bytes()] == []


def test_an_earlier_releases_stopped_run_is_refused_with_the_way_out(spin_echo, tmp_path, capsys):
    words = ["reconstruct", "--phase", spin_echo, "--variant", "helmholtz", "--out", tmp_path / "o"]
    assert command(*words) == 0
    record = json.loads((path := tmp_path / "o/run.json").read_text())
    del record["signature"]["mask"]  # which that release found otherwise
    path.write_text(json.dumps(record | {"format_version": 2, "status": "unfinished"}))
    assert command(*words) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_only_the_series_that_is_named_is_read(spin_echo):
    assert is_the_ball(pifon.load(phase=spin_echo))
    write_series(spin_echo, 9, ("P", counts(PHASE)), SeriesDescription="other")
    write_series(spin_echo, 30, ("M", IMAGE), absent=[3], SeriesDescription="broken")
    write_series(spin_echo, 99, ("M", np.ones((8, 8, 1, 3))), SeriesDescription="picture")
    (spin_echo / "notes.txt").write_text("no image")
    with pytest.raises(pifon.InputError, match=r"4 \(se, magnitude\), 5 \(se, phase\), 9 \(other"):
        pifon.load(phase=spin_echo)
    assert is_the_ball(pifon.load(phase=f"{spin_echo}:/5"))
    with pytest.raises(pifon.InputError, match="DICOM series 99") as refusal:
        pifon.load(phase=f"{spin_echo}:/5", reference=f"{spin_echo}:/99")
    assert ".nii" not in str(refusal.value)


def test_two_studies_are_never_combined(folder):
    for study in (1, 2):
        write_series(folder / str(study), 5, ("P", counts(PHASE)), study=study)
    for address in (folder, f"{folder}:/5"):
        with pytest.raises(pifon.InputError, match=r"2 studies.*20240301.*20240302"):
            pifon.load(phase=address)
    with pytest.raises(pifon.InputError, match="different patients"):
        pifon.load(phase=[folder / "1", folder / "2"])


def test_uncombined_coils_without_their_magnitudes_are_refused(folder):
    def coil(n):
        return {"private": [(0x00510010, "LO", "SIEMENS MR HEADER"), (0x0051100F, "LO", f"H{n}")]}

    write_series(folder, 5, *[("P", counts(PHASE + n), coil(n)) for n in range(3)])
    with pytest.raises(pifon.InputError, match="receive coil"):
        pifon.load(phase=folder)


def test_absent_slices_are_refused(folder):
    write_series(folder, 5, ("P", counts(PHASE)), absent=[9, 15])
    with pytest.raises(pifon.InputError, match="series 5 lacks slices"):
        pifon.load(phase=folder)


@pytest.mark.parametrize("number", [1, 10, 24])
def test_a_truncated_file_is_refused(spin_echo, number):
    path = spin_echo / f"1-5-{number}"
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(pifon.InputError, match=r"series 5.*(truncated|lacks slices)"):
        pifon.load(phase=spin_echo)


def test_siemens_echoes_are_no_phase_difference(folder):
    times = 3, 7, 11
    lines = [f"alTE[{n}]\t = \t{1000 * time}" for n, time in enumerate(times)]
    protocol = "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###\n\0"]).encode()
    csa = b"SV10\4\3\2\1" + struct.pack("<2i", 1, 77)
    csa += struct.pack("<64si4s3i", b"MrPhoenixProtocol", 1, b"UN", 0, 1, 77)
    csa += struct.pack("<4i", len(protocol), len(protocol), 77, len(protocol))
    csa += protocol.ljust(len(protocol) + -len(protocol) % 4, b"\0")
    tags = {"private": [(0x00290010, "LO", "SIEMENS CSA HEADER"), (0x00291020, "OB", csa)]}
    echoes = [{"EchoTime": time, "EchoNumbers": n} for n, time in enumerate(times, 1)]
    phases = [("P", counts(PHASE + 0.002 * RADIUS**2 * e["EchoTime"]), e) for e in echoes]
    write_series(folder, 4, *[("M", IMAGE, echo) for echo in echoes], **GRADIENT_ECHO | tags)
    write_series(folder, 5, *phases, **GRADIENT_ECHO | tags)
    scan = pifon.load(phase=folder)
    assert is_the_ball(scan) and not scan.warnings


def test_real_and_imaginary_images_give_the_phase(folder):
    def part(code):
        return {"private": [(0x00430010, "LO", "GEMS_PARM_01"), (0x0043102F, "SS", code)]}

    image = 10 * IMAGE * np.exp(1j * PHASE)
    parts = [("M", abs(image), part(0)), ("R", image.real, part(2)), ("I", image.imag, part(3))]
    tags = {"Manufacturer": "GE MEDICAL SYSTEMS", "ImageType": ["ORIGINAL", "PRIMARY", "OTHER"]}
    write_series(folder, 5, *parts, **tags)
    assert is_the_ball(pifon.load(phase=folder))
    assert is_the_ball(pifon.load(real=f"{folder}:/5", imaginary=f"{folder}:/5"))


def test_every_option_takes_a_series(folder):
    b1_map = {"ImageType": ["ORIGINAL", "PRIMARY", "M_B1", "M", "B1"], "RepetitionTime": 500}
    sources = [("M", IMAGE, {"RepetitionTime": 30}), ("M", IMAGE, {"RepetitionTime": 150})]
    write_series(folder, 2, ("M", IMAGE), SeriesDescription="Mag")
    write_series(folder, 3, ("P", counts(PHASE)), SeriesDescription="Pha")
    write_series(folder, 6, ("M", BODY * 1.0))
    write_series(folder, 7, *sources, ("M", 4000 * MAGNITUDE, b1_map), Manufacturer="Philips")
    numbers = {"phase": 3, "image": 2, "mask": 6, "labels": 6, "fractions": None, "magnitude": 7}
    scan = pifon.load(**{option: n and f"{folder}:/{n}" for option, n in numbers.items()})
    assert is_the_ball(scan) and scan.image is not None
    np.testing.assert_allclose(scan.magnitude[BODY], 4000 * MAGNITUDE[BODY], atol=1)
    write_series(folder, 8, *sources, Manufacturer="Philips")
    with pytest.raises(pifon.InputError, match=r"series 8 holds 2 images.*Convert it"):
        pifon.load(phase=f"{folder}:/3", magnitude=f"{folder}:/8")


def test_transmit_channels_may_be_series(folder):
    channels = [{"EchoNumbers": n} for n in range(1, 12)]
    write_series(folder, 4, *[("M", IMAGE * c["EchoNumbers"], c) for c in channels])
    write_series(folder, 5, *[("P", counts(X * c["EchoNumbers"] / 9 + Y), c) for c in channels])
    scan = pifon.load(magnitude=f"{folder}:/4", phase=f"{folder}:/5", phase_kind="relative")
    sizes = np.nanmedian(scan.magnitude[BODY], 0)
    np.testing.assert_allclose(sizes / sizes[0], range(1, 12), rtol=0.01)


def test_a_real_enhanced_file_gives_what_its_conversion_does(third_party):
    folder = third_party / "philips-brain"
    mask = folder / "t1_mask.nii.gz"
    scan = pifon.load(phase=folder / "dicom", mask=mask)
    converted = pifon.load(phase=sorted(folder.glob("gre_e?_ph.nii.gz")), mask=mask)
    assert np.nanstd(scan.phase - converted.phase) < 1e-3 and not scan.warnings
