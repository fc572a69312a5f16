"""Rigid registration of an anatomical image to the scan's magnitude image, by SimpleITK."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pifon.data.image import Image
from pifon.data.voxels import finite_or_zero

_MARGIN = 0.008  # m beyond the mask that are compared too: the skull is the plainest landmark
_SHADING = 0.02  # m: the standard deviation of the Gaussian that gives an image's shading
_STAGES = (3.0, 8_000), (1.0, 25_000), (0.0, 60_000)  # blurring in mm, and points compared
_NUDGE = 5.0  # mm
_SHARP = 1.5  # a true match has this many times the mutual information that it has when nudged
_USUAL_TURN = 5.0  # degrees
_FURTHEST = 0.04  # m: no head moves further between two scans


class Registration(NamedTuple):
    """The rigid motion that a registration found, and whether the images then match."""

    motion: np.ndarray  # (4, 4) in m: takes the moving image's points to where they belong
    distance: float  # m: how far it moves the body's voxels, as a root mean square
    succeeded: bool

    @property
    def degrees(self) -> float:
        return float(np.degrees(Rotation.from_matrix(self.motion[:3, :3]).magnitude()))


def register(moving: Image, fixed: Image, mask: np.ndarray) -> Registration:
    """Find the rigid motion that maximises Mattes's mutual information between two images.

    Args:
        moving: The anatomical image.
        fixed: The scan's magnitude image.
        mask: The body, on the grid of `fixed`. The images are compared in and around it.
    """
    found, information = _search(moving, fixed, mask, _STAGES)
    if found.succeeded and found.degrees < _USUAL_TURN:
        return found
    # Blurred, a round head looks much the same when turned, and the search may wander off.
    rival, rivals_information = _search(moving, fixed, mask, _STAGES[-1:])
    return rival if rivals_information > information else found


def _search(
    moving: Image, fixed: Image, mask: np.ndarray, stages: tuple[tuple[float, int], ...]
) -> tuple[Registration, float]:
    """Run one registration through the `stages`, and give it with its mutual information."""
    import SimpleITK as sitk  # an extra: the caller says so if it is missing

    points = np.argwhere(mask) @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
    region = ndimage.distance_transform_edt(~mask, fixed.spacing) <= _MARGIN
    images = [_to_itk(_flattened(image)) for image in (fixed, moving)]
    method: Any = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(40)
    method.SetMetricFixedMask(_to_itk(Image(region, fixed.affine)) > 0)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.01, 100, 0.6, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetSmoothingSigmasPerLevel([blurring for blurring, _ in stages])
    method.SetShrinkFactorsPerLevel([1] * len(stages))
    method.SetMetricSamplingStrategy(method.RANDOM)
    shares = [min(1.0, count / region.sum()) for _, count in stages]
    method.SetMetricSamplingPercentagePerLevel(shares, seed=1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetNumberOfWorkUnits(1)  # with more, the sums' order and so the result would vary

    transform: Any = sitk.Euler3DTransform((1e3 * points.mean(0)).tolist())
    method.SetInitialTransform(transform, inPlace=True)
    try:
        method.Execute(*images)
        information = -method.GetMetricValue()
        sharp = _is_sharp(method, transform, images)
    except RuntimeError:  # the images do not overlap, or are too small
        return Registration(np.eye(4), 0.0, succeeded=False), 0.0

    backward = np.eye(4)
    backward[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    backward[:3, 3] = np.array(transform.TransformPoint((0, 0, 0))) / 1e3
    moves = points @ backward[:3, :3].T + backward[:3, 3] - points
    distance = float(np.sqrt(np.mean(np.sum(moves**2, 1))))
    succeeded = sharp and distance < _FURTHEST
    return Registration(np.linalg.inv(backward), distance, succeeded), information


def _is_sharp(method: Any, transform: Any, images: list[Any]) -> bool:
    """Tell whether the match rests on fine detail, so that a small shift makes it much worse.

    The head of another person shares only the outline, and fails this test.
    """
    best = np.array(transform.GetTranslation())
    information = []
    for nudge in [*(_NUDGE * np.eye(3)), np.zeros(3)]:
        transform.SetTranslation((best + nudge).tolist())
        method.SetInitialTransform(transform)
        information.append(-method.MetricEvaluate(*images))
    return bool(information[-1] > _SHARP * np.mean(information[:-1]))


def _flattened(image: Image) -> Image:
    """Remove an image's shading and clip its brightest voxels, which would widen the histogram."""
    values = finite_or_zero(image.values).astype(np.float32)
    body = values > values.mean() / 2
    step = np.maximum(1, _SHADING / 4 // image.spacing).astype(int)
    some = tuple(slice(None, None, each) for each in step)
    total, share = (
        ndimage.gaussian_filter(part[some], _SHADING / image.spacing / step)
        for part in (values * body, body.astype(np.float32))
    )
    shading = (total + 0.01 * values[body].mean()) / (share + 0.01)
    values /= ndimage.affine_transform(
        shading, 1 / step, output_shape=values.shape, order=1, mode="nearest"
    )
    return Image(values.clip(max=np.percentile(values[body], 99.5)), image.affine)


def _to_itk(image: Image) -> Any:
    """Convert an image for SimpleITK, whose lengths are in mm and whose arrays run z, y, x."""
    import SimpleITK as sitk

    converted = sitk.GetImageFromArray(image.values.T.astype(np.float32))
    converted.SetSpacing((1e3 * image.spacing).tolist())
    converted.SetOrigin((1e3 * image.affine[:3, 3]).tolist())
    converted.SetDirection((image.affine[:3, :3] / image.spacing).ravel().tolist())
    return converted
