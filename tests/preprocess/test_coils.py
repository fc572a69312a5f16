"""Receive coils, in each form that people bring, become one virtual coil."""

import json
import subprocess
import sys

import numpy as np
import pytest
from ball import AFFINE, BODY, MAGNITUDE, PHASE, RADIUS, SIDE, X, Y, Z, phase_error, save
from dicoms import write_series
from helpers import FREQUENCY, ROOT, SMALL_HEAD
from helpers import pifon as command

import pifon
from pifon.preprocess.phase.virtual_coil import has_null, noise_covariance
from pifon.report.metrics import nrmse

ANGLES = 2 * np.pi * np.arange(8) / 8
# These coils add up to the body coil, and every other sum of them is less even.
SENSITIVITIES = np.stack([1 + (X + 1j * Y) * np.exp(-1j * a) / 14 for a in ANGLES], -1)
COILS = (BODY * MAGNITUDE * np.exp(1j * PHASE))[..., None] * SENSITIVITIES
B0 = 30 * (RADIUS / 11) ** 2 + 2 * X  # Hz


def noisy(signal, seed=0, snr=300):
    noise = np.random.default_rng(seed).normal(0, 1 / snr, (2, *signal.shape))
    return (signal + noise[0] + 1j * noise[1]).astype("c8")


def echo(ms):
    return noisy(COILS * np.exp(2e-3j * np.pi * B0 * ms)[..., None], seed=ms)


def load(folder, phase, **options):
    mask = save(folder / "k.nii", BODY)
    return pifon.load(**{"phase": phase, "mask": mask, "frequency": FREQUENCY} | options)


def is_right(scan):
    return phase_error(scan) < 0.01 and scan.protocol["coils"] == 8 and not scan.warnings


def test_a_fourth_axis_is_combined_only_when_asked(tmp_path):
    save(tmp_path / "s.nii", np.abs(coils := noisy(COILS)))
    phase = save(tmp_path / "s_ph.nii", np.round(np.angle(coils) / np.pi * 4095))
    assert is_right(load(tmp_path, phase, combine_coils=True))
    with pytest.raises(pifon.InputError, match="--combine-coils"):
        load(tmp_path, phase)
    with pytest.raises(pifon.InputError, match="each coil's magnitude"):
        load(tmp_path, phase, combine_coils=True, image="none")
    with pytest.raises(pifon.InputError, match="has one coil"):
        load(tmp_path, save(tmp_path / "one.nii", coils[..., 0]), combine_coils=True)


@pytest.mark.parametrize("form", ["file per echo", "file per coil", "3D files", "entity", "times"])
def test_echoes_share_one_set_of_weights_in_any_arrangement(tmp_path, form):
    times, options = (3, 6, 9), {"combine_coils": form != "entity"}
    signals = np.stack([echo(ms) for ms in times])
    if form == "file per echo":
        files = [save(tmp_path / f"{t}.nii", echo(t), EchoTime=t / 1e3) for t in times]
    elif form == "file per coil":
        stacks = np.moveaxis(signals, (0, -1), (-1, 0))
        files = [save(tmp_path / f"{c}.nii", each) for c, each in enumerate(stacks)]
        options["echo_times"] = times
    else:
        pairs = [(e, c) for c in range(8) for e in (2, 0, 1)]
        name = "s_coil-{}_echo-{}.nii" if form == "entity" else "{}_{}.nii"
        sidecars = [{} if form == "times" else {"EchoTime": t / 1e3} for t in times]
        files = [
            save(tmp_path / name.format(c, e), signals[e, ..., c], **sidecars[e]) for e, c in pairs
        ]
        options["echo_times"] = [times[e] for e, _ in pairs] if form == "times" else None
    assert is_right(load(tmp_path, files, **options))
    if form == "entity":
        with pytest.raises(pifon.InputError, match="Every coil needs the same echoes"):
            load(tmp_path, files[1:])


def test_phase_cycles_are_combined_after_the_coils(tmp_path):
    files, increments = [], (0, 90, 180, 270)
    for degrees in increments:
        angle = 2 * np.pi * B0 * 0.005 + np.radians(degrees)
        profile = (1 - 0.9 * np.exp(-1j * angle)) / (1 - 0.4 * np.cos(angle))
        signal = COILS * (profile * np.exp(1j * np.pi * B0 * 0.005))[..., None]
        files.append(save(tmp_path / f"{degrees}.nii", noisy(signal, degrees)))
    assert is_right(load(tmp_path, files, combine_coils=True, phase_increments=increments))


@pytest.mark.long
def test_dicom_and_bids_say_themselves_that_they_hold_coils(tmp_path):
    coils = np.moveaxis(noisy(COILS), -1, 0)
    tags = [
        {"private": [(0x00510010, "LO", "SIEMENS MR HEADER"), (0x0051100F, "LO", f"H{n}")]}
        for n in range(8)
    ]
    counts = np.round((np.angle(coils) + np.pi) * 4095 / (2 * np.pi))
    write_series(tmp_path / "d", 4, *zip("M" * 8, 1500 * np.abs(coils), tags, strict=True))
    write_series(tmp_path / "d", 5, *zip("P" * 8, counts, tags, strict=True))
    scan = pifon.load(phase=tmp_path / "d")
    found = np.nanmedian(pifon.reconstruct(scan, "helmholtz").conductivity)
    assert scan.protocol["coils"] == 8 and 0.8 < found < 1.1  # the phase alone gives 0.8 too high

    (anat := tmp_path / "b/sub-1/anat").mkdir(parents=True)
    (tmp_path / "b/dataset_description.json").write_text('{"Name": "", "BIDSVersion": "1.9.0"}')
    for name, image in [("", coils[0]), *((f"_coil-H{n}", each) for n, each in enumerate(coils))]:
        save(anat / f"sub-1{name}_part-mag_T2w.nii", np.abs(image))
        save(anat / f"sub-1{name}_part-phase_T2w.nii", np.angle(image), ImagingFrequency=128)
    assert (
        command("bids", tmp_path / "b", tmp_path / "o", "participant", "--variant=helmholtz") == 0
    )
    assert "8 receive coils" in (tmp_path / "o/runs/sub-1/methods.md").read_text()
    assert "Magnitude of the virtual coil" in (tmp_path / "o/sub-1.html").read_text()


@pytest.mark.parametrize("seed", range(3))
def test_the_order_gain_and_phase_of_the_coils_do_not_matter(tmp_path, seed):
    rng, coils = (
        np.random.default_rng(seed),
        noisy(
            COILS * np.exp(0.02j * Z * np.cos(ANGLES)[:, None, None, None]).transpose(1, 2, 3, 0)
        ),
    )
    gains = rng.uniform(0.2, 5, 8) * np.exp(1j * rng.uniform(0, 7, 8))
    changed = (gains * coils)[..., rng.permutation(8)].astype("c8")
    one, two = (
        load(tmp_path, save(tmp_path / "s.nii", c), combine_coils=True) for c in (coils, changed)
    )
    assert np.std((one.phase - two.phase)[BODY]) < 1e-4


@pytest.mark.parametrize("has_air", [True, False])
def test_the_noises_covariance_comes_from_the_air_or_the_residual(has_air):
    mixing = (np.eye(8) + 0.3j * np.eye(8, k=1)) * np.linspace(0.5, 2, 8)[:, None]
    image = (
        noisy(0 * COILS) + (COILS if has_air else SENSITIVITIES * (2 + np.sign(X))[..., None] / 4)
    ) @ mixing.T
    true, found = mixing @ mixing.conj().T, noise_covariance(image)
    error = found / found.trace() - true / true.trace()
    assert np.linalg.norm(error) < (0.1 if has_air else 0.45) * np.linalg.norm(true / true.trace())


@pytest.mark.parametrize("words", ["has a null", "only 4"])
def test_a_null_and_too_few_coils_are_told(tmp_path, words):
    w = (X + 1j * Y)[..., None] / 12
    # Every sum of w and w² − 0.4 vanishes within the ball.
    winding = COILS.mean(-1, keepdims=True) * (w + (w**2 - 0.4) * np.exp(1j * ANGLES))
    coils = COILS[..., ::2] if words == "only 4" else winding
    scan = load(tmp_path, save(tmp_path / "s.nii", noisy(coils)), combine_coils=True)
    assert words in scan.warnings[scan.warning_codes.index("virtual-coil")]


@pytest.mark.parametrize("snr", [3, 10, 200])
def test_neither_noise_nor_a_vortex_that_all_coils_share_is_taken_for_a_null(snr):
    for shared in 1, np.exp(1j * np.arctan2(Y, X))[..., None]:
        image = noisy(COILS * shared, snr=snr)
        assert not has_null(image, image.sum(-1), BODY)


@pytest.mark.parametrize("rim, is_told", [(0.6, False), (1.0, False), (1.8, True), (3.0, True)])
def test_an_arrays_shading_is_told_and_a_volume_coils_is_not(tmp_path, rim, is_told):
    signal = noisy(BODY * rim ** (RADIUS / 11) ** 2 * np.exp(1j * PHASE), snr=50)
    scan = load(tmp_path, save(tmp_path / "s.nii", signal))
    assert scan.warning_codes == ["receive-array"] * is_told
    assert ("--combine-coils" in "".join(scan.warnings)) == is_told


@pytest.mark.long
@pytest.mark.accuracy
def test_a_head_in_a_helmet_is_mapped_nearly_as_well_as_in_the_body_coil(simulate):
    coarse = [*SMALL_HEAD, "phantom.labels=true", "phantom.acquisition.refinement=1"]
    errors = []
    for scan, truth in (simulate(*coarse, f"phantom.acquisition.coils={n}") for n in ("null", 12)):
        maps = pifon.reconstruct(scan)
        errors.append(nrmse(maps.conductivity[truth.mask], truth.conductivity[truth.mask]))
    assert errors[1] < min(1.3 * errors[0] + 0.03, 0.25) and scan.virtual_coil is not None


@pytest.mark.long
def test_raw_data_reach_the_map_through_mrpro(tmp_path):
    ismrmrd = pytest.importorskip("ismrmrd")
    xsd, axes, (nx, ny, nz) = ismrmrd.xsd, (0, 1, 2), BODY.shape
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(noisy(COILS), axes), axes=axes), axes)
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=nx, y=ny, z=nz),
        fieldOfView_mm=xsd.fieldOfViewMm(x=SIDE * nx, y=SIDE * ny, z=SIDE * nz),
    )
    limits = [xsd.limitType(minimum=0, maximum=n - 1, center=n // 2) for n in (ny, nz)]
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        trajectory=xsd.trajectoryType.CARTESIAN,
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=limits[0], kspace_encoding_step_2=limits[1]
        ),
    )
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=int(FREQUENCY)
        ),
        encoding=[encoding],
    )
    lps = np.diag([-1, -1, 1]) @ AFFINE[:3]
    with ismrmrd.Dataset(tmp_path / "raw.h5") as file:
        file.write_xml_header(xsd.ToXML(header))
        for j, k in np.ndindex(ny, nz):
            line = ismrmrd.Acquisition.from_array(
                kspace[:, j, k].T.astype("c8"), center_sample=nx // 2
            )
            line.idx.kspace_encode_step_1, line.idx.kspace_encode_step_2 = j, k
            line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = lps[:, :3].T / SIDE
            line.position[:] = lps @ [nx // 2, ny // 2, nz // 2, 1]
            file.append_acquisition(line)
    example = ROOT / "examples/from_ismrmrd.py"
    subprocess.run([sys.executable, example, "raw.h5", "c.nii.gz"], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "c.json").read_text()) == {"ImagingFrequency": 128}
    scan = load(tmp_path, tmp_path / "c.nii.gz", combine_coils=True, frequency=None)
    np.testing.assert_allclose(scan.grid.affine[:3], AFFINE[:3] / 1e3, atol=1e-6)
    assert is_right(scan)
