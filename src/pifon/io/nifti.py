"""The geometry of a NIfTI or Analyze header, whose sform and qform may disagree."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pifon.data.grid import NiftiFrame

_SCANNER, _TEMPLATE = 1, 3  # NIfTI's form codes. Every code from 3 up means a template
_SAME_SIZE = 0.01
_SAME_DIRECTION = np.cos(np.radians(2))


class Geometry(NamedTuple):
    """The two frames that a header gives an image: that of viewers, and that of the scanner."""

    frame: NiftiFrame  # the frame that viewers use, which places other images and the maps
    scanner: NiftiFrame  # the frame of the acquisition, which gives the voxel size and the bore
    warning: str = ""  # the rest of a sentence that begins with the file's name
    singular: bool = False  # if so, the frames hold only the header's voxel size
    forms: tuple[NiftiFrame, ...] = ()  # the sform and the qform, as far as the header has them

    @property
    def is_of_a_template(self) -> bool:
        return self.frame.code >= _TEMPLATE

    def forms_apart(self, shape: tuple[int, ...]) -> float:
        """Return the largest distance in m between a voxel's positions by the sform and qform."""
        if len(self.forms) < 2:
            return 0.0
        corners = np.array([[*each, 1] for each in product(*((0, n - 1) for n in (*shape, 1)[:3]))])
        moves = corners @ (self.forms[0].in_metres() - self.forms[1].in_metres()).T
        return float(np.linalg.norm(moves, axis=1).max())


def geometry_of(header: Any) -> Geometry:
    """Extract the geometry from a nibabel header, ignoring a singular sform or qform."""
    zooms = np.abs([*header.get_zooms(), 1, 1][:3])
    is_nifti = hasattr(header, "get_sform")
    unit = header.get_xyzt_units()[0] if is_nifti else "mm"
    # nibabel's own stand-in for a missing orientation mirrors x.
    plain = NiftiFrame(np.diag([*np.where(zooms > 0, zooms, 1), 1]).tolist(), unit, code=0)
    given = [_form(header.get_sform, unit), _form(header.get_qform, unit)] if is_nifti else []
    forms = [form for form in given if form is not None and _is_regular(form)]
    if not forms:
        return Geometry(plain, plain, singular=any(given))
    return _reconciled(forms, zooms, len(header.get_zooms()))._replace(forms=tuple(forms))


def _reconciled(forms: list[NiftiFrame], zooms: np.ndarray, dimensions: int) -> Geometry:
    """Choose the viewers' and the scanner's frame among the forms, and note any disagreement."""
    frame, scanner = forms[0], forms[-1]
    if frame.code == _SCANNER != scanner.code:
        scanner = frame
    elif len(forms) == 1 and frame.code > _SCANNER and dimensions > 2 and zooms.all():
        resized = np.array(frame.affine) * [*(zooms / _sides(frame)), 1]
        scanner = frame._replace(affine=resized.tolist())
    if not np.allclose(_sides(frame), _sides(scanner), rtol=_SAME_SIZE):
        sizes = [" × ".join(f"{side:.3g}" for side in _sides(form)) for form in (frame, scanner)]
        warning = f"has voxels of {sizes[0]} by its sform, but the scanner's {sizes[1]} are used."
        return Geometry(frame, scanner, warning)
    if not np.all(np.sum(_axes(frame) * _axes(scanner), 0) > _SAME_DIRECTION):
        warning = "is turned between its sform and its qform. The bore is taken from the qform."
        return Geometry(frame, scanner, warning)
    if scanner.code >= _TEMPLATE:
        warning = "lies in a template's space, so its voxel size and bore may not be the scan's."
        return Geometry(frame, frame, warning)
    return Geometry(frame, frame if scanner.code == frame.code or len(forms) == 1 else scanner)


def _form(get: Any, unit: str) -> NiftiFrame | None:
    """Read the sform or the qform with `get`, or return None if the header does not set it."""
    try:
        affine, code = get(coded=True)
    except Exception:  # nibabel has several errors for a quaternion or a voxel size that is unsound
        return NiftiFrame(np.zeros((4, 4)).tolist(), unit, _SCANNER)
    return NiftiFrame(affine.tolist(), unit, int(code)) if code else None


def _sides(frame: NiftiFrame) -> np.ndarray:
    return np.linalg.norm(np.array(frame.affine)[:3, :3], axis=0)


def _axes(frame: NiftiFrame) -> np.ndarray:
    return np.array(frame.affine)[:3, :3] / _sides(frame)


def _is_regular(frame: NiftiFrame) -> bool:
    """Tell whether a frame's affine is finite and not singular."""
    affine = np.array(frame.affine)
    if not np.isfinite(affine).all():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3])) > 1e-6 * _sides(frame).prod())
