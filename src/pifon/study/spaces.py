"""Finding the transforms and grids of a visit's output spaces, as fMRIPrep writes them."""

import re
from pathlib import Path

import numpy as np

from pifon.analysis.spaces import in_space
from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.io.images import read_image
from pifon.study.visits import Visit

_SPACE = re.compile(r"([A-Za-z0-9+]+)(?::(cohort-\w+))?(?::(res-[A-Za-z0-9]+))?")


def space_label(space: str) -> str:
    """Turn an argument of --output-spaces into the entities of its files."""
    if not (parts := _SPACE.fullmatch("T1w" if space == "anat" else space)):
        raise InputError(
            f"--output-spaces {space} is not the name of a space. Give a name such as T1w or "
            "MNI152NLin2009cAsym:res-2."
        )
    return "_".join(filter(None, [f"space-{parts[1]}", parts[2], parts[3]]))


def maps_in(label: str, maps: Maps, visit: Visit) -> Maps:
    """Resample a visit's maps into the space `label`, which comes from `space_label`."""
    if "reference" not in visit.options:
        raise InputError(f"It has no T1w, so its maps cannot be written in {label}.")
    reference = _grid_of(visit.options["reference"])
    if label == "space-T1w":
        return in_space(maps, reference, reference)
    entities = label.split("_")
    name = entities[0].removeprefix("space-")
    for folder in visit.derived_folders:
        transforms = sorted(folder.glob(f"*_from-T1w_to-{name}[_+]*xfm.*"))
        transforms = [path for path in transforms if path.suffix in (".h5", ".txt", ".mat")]
        images = sorted(folder.glob("*.nii*"))
        targets = [path for path in images if {*entities} <= {*path.name.split("_")}]
        if not (transforms and targets):
            continue
        for path in [p for p in images if "desc-preproc_T1w" in p.name and "_space-" not in p.name]:
            if not np.allclose(_grid_of(path).affine, reference.affine, atol=1e-5):
                raise InputError(
                    f"{transforms[0]} starts from {path.name}, but the run's reference is another "
                    "image. Name only that pipeline as --derivatives."
                )
        return in_space(maps, reference, _grid_of(targets[0]), transforms[0])
    raise InputError(
        f"Its maps cannot be written in {label}. The derivatives need a transform "
        f"from-T1w_to-{name}, and beside it an image with {label} whose grid to take."
    )


def _grid_of(path: Path | str) -> Grid:
    grid = read_image(str(path)).grid
    assert grid is not None  # a study has only NIfTI files
    return grid
