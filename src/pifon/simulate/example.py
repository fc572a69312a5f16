"""The tutorial's examination: a simulated head with a tumour, as a scanner would export it."""

from pathlib import Path

import numpy as np

from pifon.data.case import Case
from pifon.data.grid import Grid
from pifon.io.atomic import write_atomically, write_json
from pifon.io.exports import as_nifti
from pifon.simulate.anatomy import Label
from pifon.simulate.head import HeadPhantom
from pifon.simulate.phantom import Noise

TUMOUR = {"diameter": 34, "centre": (-33, -16, 6), "permittivity": 70, "conductivity": 0.9}
_SIDECAR = {"ImagingFrequency": 128.0, "ScanningSequence": "SE", "MRAcquisitionType": "3D"}
_NAMES = {Label.CSF: "CSF", Label.GREY: "grey matter", Label.WHITE: "white matter"}
_IN_BIDS = {
    "se": "{}_part-mag_T2w",
    "se_ph": "{}_part-phase_T2w",
    "t1": "{}_T1w",
    "mask": "{}_desc-brain_mask",
    "labels": "{}_dseg",
    "tumour": "{}_label-tumour_mask",
}
_RAW = "se", "se_ph", "t1"


def write_example(folder: Path) -> None:
    """Simulate one head, and write a scan to `folder`/nifti and two visits to `folder`/bids."""
    head = HeadPhantom.model_validate(
        {
            "frequency": 128e6,
            "voxel_size": 4,
            "slices": 40,
            "seed": 3,
            "source": {"kind": "birdcage"},
            "phase_kind": "transceive",
            "lesion": TUMOUR,
            "labels": True,
            "reference": True,
            "acquisition": {"contrast": "spin_echo", "b1_map": 2, "b1_map_snr": 100, "bias": 0.05},
        }
    ).build()
    visits = [_images_of(head.scan(Noise(snr=100, missing=0), seed)) for seed in (1, 2)]
    for name, content in visits[0].items():
        _write(folder / "nifti" / name, content)
    _write_names(folder / "nifti/labels.tsv")

    study, derived = folder / "bids", folder / "bids/derivatives/anatomy"
    for number, images in enumerate(visits, 1):
        for name, pattern in _IN_BIDS.items():
            anat = (study if name in _RAW else derived) / f"sub-01/ses-{number}/anat"
            _write(anat / pattern.format(f"sub-01_ses-{number}"), images[name])
    _write_names(derived / "dseg.tsv")
    about = {"Name": "pifon's simulated example", "BIDSVersion": "1.9.0"}
    write_json(study / "dataset_description.json", about)
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "a simulation"}]}
    write_json(derived / "dataset_description.json", about | made_by)


def _images_of(case: Case) -> dict[str, tuple[bytes, dict[str, object]]]:
    """Give each image of a scan as the content of a .nii.gz file, with its sidecar."""
    scan, truth = case
    reference, labels, b1_map = (
        scan.original(name) for name in ("reference", "labels", "magnitude")
    )
    assert truth and reference and labels and b1_map and scan.image is not None
    fine = Grid(labels.values.shape, labels.affine)
    offsets = np.moveaxis(np.indices(fine.shape), 0, -1) - (np.array(fine.shape) - 1) / 2
    from_tumour = np.linalg.norm(1e3 * fine.spacing * offsets - TUMOUR["centre"], axis=-1)
    phase = np.angle(np.exp(2j * np.nan_to_num(scan.phase)))
    arrays = {
        "se": (scan.image, scan.grid, _SIDECAR),
        "se_ph": (phase, scan.grid, _SIDECAR | {"Units": "rad"}),
        "b1map": (b1_map.values, Grid(b1_map.values.shape, b1_map.affine), {}),
        "t1": (reference.values, fine, {}),
        "labels": (labels.values * np.isin(labels.values, [*_NAMES]), fine, {}),
        "tumour": (2 * from_tumour <= TUMOUR["diameter"], fine, {}),
        "mask": (scan.mask, scan.grid, {}),
        "true_conductivity": (truth.conductivity, scan.grid, {}),
    }
    return {
        name: (as_nifti(array, grid, "simulated"), dict(sidecar))
        for name, (array, grid, sidecar) in arrays.items()
    }


def _write(stem: Path, content: tuple[bytes, dict[str, object]]) -> None:
    image, sidecar = content
    write_atomically(stem.with_suffix(".nii.gz"), image)
    if sidecar:
        write_json(stem.with_suffix(".json"), sidecar)


def _write_names(path: Path) -> None:
    rows = [f"{label.value}\t{name}\n" for label, name in _NAMES.items()]
    write_atomically(path, "index\tname\n" + "".join(rows))
