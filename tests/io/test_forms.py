"""Every form of one scan gives the maps of the clean one."""

import h5py
import nibabel
import numpy as np
import pytest
from helpers import CONDUCTIVITY, PERMITTIVITY, pifon
from scans import AFFINE, GEOMETRY, addresses, nifti_options, save_matlab73, save_nifti, scan, wrap
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from pifon import load
from pifon.io.result import read_result
from pifon.report import figures

MAGNITUDE, PHASE, MASK = scan()
ARRAYS = {"magnitude": MAGNITUDE, "phase": PHASE, "mask": MASK}
FIELD = MAGNITUDE * np.exp(0.5j * PHASE)
WRAPPED = wrap(PHASE + 2 * np.pi * 1700 / 4096)
TWELVE_BITS = (np.round((WRAPPED + np.pi) / (2 * np.pi) * 4096) % 4096).astype(np.int16)
XYZ = [*GEOMETRY, "--axes", "xyz"]
ROUNDING = 1e-5


def hdf5(folder):
    with h5py.File(folder / "s.h5", "w") as file:
        file.update({f"scan/{name}": array.T for name, array in ARRAYS.items()})
    return [*addresses(folder / "s.h5", [f"scan/{n}" for n in ARRAYS]), *GEOMETRY, "--axes", "zyx"]


def hdf5_with_one_array(folder):
    with h5py.File(folder / "s.h5", "w") as file:
        file.update(b1=np.where(MASK, FIELD, np.nan), echo_time=0.002)
    return ["--b1", folder / "s.h5", *XYZ]


def matlab5(folder):
    savemat(folder / "s.mat", ARRAYS, do_compression=True)
    return [*addresses(folder / "s.mat"), *XYZ]


def matlab5_struct(folder):
    savemat(folder / "s.mat", {"data": {"maps": {"b1": FIELD * MASK}, "name": "text"}})
    return ["--b1", f"{folder}/s.mat:/data/maps/b1", *XYZ]


def matlab73(folder):
    save_matlab73(folder / "s.mat", b1=FIELD, mask=MASK.astype(np.uint8))
    return ["--b1", f"{folder}/s.mat:/data/b1", "--mask", f"{folder}/s.mat:data/mask", *XYZ]


def npy(folder):
    np.save(folder / "b1.npy", (FIELD * MASK).transpose(1, 2, 0))
    return ["--b1", folder / "b1.npy", *GEOMETRY, "--axes", "yzx"]


def npz(folder):
    np.savez_compressed(folder / "s.npz", **ARRAYS)
    return [*addresses(folder / "s.npz"), *XYZ]


def reoriented(folder, orientation, names):
    """Save only `names` with their axes permuted and flipped."""
    options = nifti_options(folder)
    for path, name in zip(options[1::2], ARRAYS, strict=True):
        if name in names:
            nibabel.save(nibabel.load(path, mmap=False).as_reoriented(orientation), path)
    return options


def mask_on_a_finer_grid(folder):
    finer = np.array([[1 / 3, 0, 0, -1 / 3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    path = save_nifti(folder / "fine.nii", MASK.repeat(3, 0), AFFINE @ finer)
    return [*nifti_options(folder), "--mask", path]


def odd_paths(folder):
    folder = folder / "a b,c=[d] ${x} <i>é'#~:"
    folder.mkdir()
    return nifti_options(folder)


def sidecar_with_bom(folder, encoding):
    options = nifti_options(folder)
    (folder / "phase.json").write_text('{"ImagingFrequency": 128}', encoding=encoding)
    return options


def nifti(**changes):
    return lambda folder: nifti_options(folder, **changes)


def unmasked(background):
    arrays = {name: np.where(MASK, ARRAYS[name], background) for name in ("magnitude", "phase")}
    return lambda folder: nifti_options(folder, **arrays)[:4]


OBLIQUE = nibabel.affines.from_matvec(Rotation.from_rotvec([0.2, -0.3, 0.4]).as_matrix()) @ AFFINE
TURNED = [[2, -1], [0, 1], [1, -1]]
SAME = {
    "nifti2": nifti(kind=nibabel.Nifti2Image),
    "hdf5_with_one_array": hdf5_with_one_array,
    "matlab5": matlab5,
    "matlab5_struct": matlab5_struct,
    "matlab73": matlab73,
    "npz": npz,
    "wrapped": nifti(phase=WRAPPED),
    "zero_to_two_pi": nifti(phase=PHASE % (2 * np.pi)),
    "far_offset": nifti(phase=PHASE + 100),
    "small_range": nifti(phase=PHASE - PHASE[MASK].mean()),
    "degrees": nifti(phase=np.degrees(WRAPPED)),
    "degrees_unwrapped": nifti(phase=np.degrees(PHASE)),
    "milliradians": nifti(phase=1000 * WRAPPED),
    "conjugate": lambda folder: [*nifti_options(folder, phase=-WRAPPED), "--conjugate"],
    "transmit": lambda f: [
        *nifti_options(f, phase=wrap(PHASE / 2 + 3)),
        "--phase-kind",
        "transmit",
    ],
    "tesla": nifti(magnitude=1e-6 * MAGNITUDE),
    "percent": nifti(magnitude=100 * MAGNITUDE),
    "trailing_axis": nifti(magnitude=MAGNITUDE[..., None], phase=PHASE[..., None]),
    "mask_255": nifti(mask=MASK.astype(np.uint8) * 255),
    "mask_float": nifti(mask=np.where(MASK, 0.98, 0.01)),
    "mask_nan": nifti(mask=np.where(MASK, 1.0, np.nan)),
    "background_nan": unmasked(np.nan),
    "background_zero": unmasked(0),
    "oblique": nifti(affine=OBLIQUE),
    "metres": nifti(affine=np.diag([1e-3] * 3 + [1]) @ AFFINE, unit="meter"),
    "microns": nifti(affine=np.diag([1e3] * 3 + [1]) @ AFFINE, unit="micron"),
    "others_reoriented": lambda folder: reoriented(folder, TURNED, ("magnitude", "mask")),
    "mask_on_a_finer_grid": mask_on_a_finer_grid,
    "odd_paths": odd_paths,
    "bom": lambda folder: sidecar_with_bom(folder, "utf-8-sig"),
    "utf16": lambda folder: sidecar_with_bom(folder, "utf-16"),
    "siemens": nifti(phase=TWELVE_BITS),
    "siemens_signed": nifti(phase=2 * TWELVE_BITS - 4096),
    "siemens_scaled": nifti(phase=TWELVE_BITS, scaling=(2, -4096)),
    "siemens_without_wraps": nifti(
        phase=np.round(2048 + (PHASE - PHASE[MASK].mean()) * MASK * 2048 / np.pi).astype(np.int16),
        sidecar={"Manufacturer": "Siemens"},
    ),
    "philips_scaled": nifti(phase=TWELVE_BITS, scaling=(2000 * np.pi / 4096, -1000 * np.pi)),
    "integer_magnitude": nifti(magnitude=np.round(5000 * MAGNITUDE).astype(np.uint16)),
}
FORMS = [
    *(pytest.param(form, np.asarray, id=name) for name, form in SAME.items()),
    pytest.param(hdf5, np.transpose, id="hdf5"),
    pytest.param(npy, lambda array: array.transpose(1, 2, 0), id="npy"),
    pytest.param(
        lambda folder: reoriented(folder, TURNED, ARRAYS),
        lambda array: nibabel.apply_orientation(array, TURNED),
        id="reoriented",
    ),
]


def helmholtz(folder, options):
    assert pifon("reconstruct", *options, "--variant", "helmholtz", "--out", folder / "o,${y}") == 0
    return read_result(folder / "o,${y}").maps


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    maps = helmholtz(folder, nifti_options(folder))
    assert np.nanmedian(maps.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.03)
    assert np.nanmedian(maps.permittivity) == pytest.approx(PERMITTIVITY, rel=0.03)
    return maps


@pytest.mark.parametrize("form, layout", FORMS)
def test_each_form_gives_the_clean_maps(tmp_path, monkeypatch, clean, form, layout):
    monkeypatch.setattr(figures, "draw", lambda *_: {})  # most of the time, and tested elsewhere
    maps = helmholtz(tmp_path, form(tmp_path))
    np.testing.assert_allclose(maps.conductivity, layout(clean.conductivity), rtol=ROUNDING)
    np.testing.assert_allclose(maps.permittivity, layout(clean.permittivity), rtol=ROUNDING)
    np.testing.assert_array_equal(maps.mask, layout(MASK))


def test_a_magnitude_on_a_shifted_grid_is_interpolated_and_the_run_says_so(tmp_path, capsys):
    from helpers import uniform_field
    from scans import SIDES

    coarse = np.abs(uniform_field((21, 17, 13), SIDES / 1e3 * 1.2))
    affine = np.diag([*SIDES * 1.2, 1])
    affine[:3, 3] = (AFFINE @ [10.5, 8.5, 6.5, 1])[:3] - SIDES * 1.2 * [10, 8, 6]
    path = save_nifti(tmp_path / "coarse.nii", coarse, affine)
    maps = helmholtz(tmp_path, [*nifti_options(tmp_path), "--magnitude", path])
    assert "coarse.nii is resampled" in capsys.readouterr().out
    assert np.nanmedian(np.abs(maps.permittivity / PERMITTIVITY - 1)) < 0.03


@pytest.mark.parametrize("background", [0, np.nan])
def test_the_phase_alone_gives_conductivity_alone(tmp_path, background):
    expected = helmholtz(tmp_path / "a", [*nifti_options(tmp_path), "variant.phase_only=true"])
    maps = helmholtz(
        tmp_path, nifti_options(tmp_path, phase=np.where(MASK, WRAPPED, background))[2:4]
    )
    assert maps.permittivity is None
    np.testing.assert_allclose(maps.conductivity, expected.conductivity, rtol=ROUNDING)


def test_a_file_that_the_caller_has_open_is_read(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["b1"] = field = np.exp(0.01j * np.arange(512)).reshape(8, 8, 8)
    with h5py.File(tmp_path / "scan.h5"):
        scan = load(b1=tmp_path / "scan.h5", voxel_size=2, frequency=128e6)
    np.testing.assert_allclose(scan.signal, field)
