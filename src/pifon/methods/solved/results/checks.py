"""The warnings about a finished fit: what was seen, why it matters and what to do."""

import numpy as np
from nibabel.affines import apply_affine

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.guidance import Guidance
from pifon.methods.solved.results.findings import SOURCES, UNRELATED, is_guided
from pifon.methods.solved.results.posterior import Posterior
from pifon.preprocess.phase.faults import OF_AN_ARRAY

_FLAT = 0.05  # of the mean σ: a map that varies less has nothing to explain
_FAR = 0.75  # voxels: a larger shift of the guides draws a warning. It doubles after a registration
# For each cause of an ambiguity: the share of the median σ above which it is reported, and how.
_CAUSES = {
    "ramp": (
        0.2,
        "The overall level of the conductivity is uncertain by ±{:.2g} S/m, since the slope of the "
        "phase along the bore may come from the field or from a phase ramp of the sequence. "
        "Acquire more slices, around the body's centre.",
    ),
    "slices": (
        0.2,
        "The overall level of the conductivity is uncertain by ±{:.2g} S/m, since the phase "
        "offsets of the slices may curve the phase as conductivity does. Acquire more slices, or "
        "a 3D scan.",
    ),
    "receive": (
        0.15,
        "The phase suggests a conductivity that rises and falls smoothly throughout the body, "
        "which the images do not show. This variation was left out of the map, together with any "
        "true slow change of the tissue. The conductivity is therefore uncertain by ±{:.2g} S/m.",
    ),
}
_ADD_ANATOMY = "To narrow that, give an anatomical image as --reference, or give --labels."
_NO_FAT_FRACTION = Remark(
    "no-fat-fraction",
    "This scan shows the body below the neck, and no input tells fat from other bright tissue. A "
    "lesion may therefore be mapped as fat, and the uncertainty is large. Acquire a Dixon scan, "
    "and give its fat fraction as --fat-fraction.",
)
_MOST_CONTRAST = 1.0  # of σ̄, as a standard deviation: a head has about half of it
_CONDUCTING = 0.1  # S/m


def warnings_of(
    final: Round, posterior: Posterior, scan: Measurement, maps: Maps, explained: dict[str, float]
) -> tuple[str, ...]:
    """List the warnings about a finished fit. `explained` is from `explained_variance`."""
    found = (
        _of_budget(final)
        + _of_guides(posterior, scan, maps, explained)
        + _of_level(posterior, scan, explained)
    )
    found += _of_implausible(posterior, scan)
    if final.model.is_body and scan.fat_fraction is None:
        found.append(_NO_FAT_FRACTION)
    found += _of_permittivity(posterior, scan, maps)
    if posterior.is_mirrored:
        found.append(
            Remark(
                "mirrored",
                "The B1+ map fits the simulated B1− field better than the B1+ field. Either the "
                "axes are mirrored, or B0 points along −z. This reconstruction has allowed for "
                "that, but variant=generalized would not.",
            )
        )
    return tuple(found)


def _of_permittivity(posterior: Posterior, scan: Measurement, maps: Maps) -> list[Remark]:
    """Warn if the map of εr shows detail that the data leave open."""
    if maps.permittivity is None or maps.tissues or scan.has_channels or _is_uniform(posterior):
        return []
    text = (
        "The data do not determine the permittivity's detail, which mostly follows the "
        "conductivity's. Only its overall level is measured. Give --labels to get a value for "
        "each tissue."
    )
    return [Remark("undetermined", text)]


def _of_budget(final: Round) -> list[Remark]:
    """Warn if a stage of the fit stopped before it had converged."""
    stages, iterations = final.state.unconverged, final.model.options.iterations
    if not stages:
        return []
    text = (
        f"The fit of the {' and of the '.join(stages)} stopped before it had converged, so "
        f"more steps may change the map. The last round of steps still changed the map by "
        f"{max(stages.values()):.2g} standard deviations. Try variant.iterations={4 * iterations}."
    )
    return [Remark("not-converged", text)]


def _of_implausible(posterior: Posterior, scan: Measurement) -> list[Remark]:
    """Warn of voxels whose σ is higher than that of any tissue."""
    if not posterior.is_implausible.any():
        return []
    highest = np.argmax(posterior.conductivity * posterior.is_implausible)
    place = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask)[highest])
    text = (
        f"In {posterior.is_implausible.sum():,} voxels the conductivity is higher than in any "
        f"tissue. It reaches {posterior.conductivity[highest]:.2g} S/m at the position "
        f"{', '.join(f'{x:.0f}' for x in place)} mm. "
        "Flow, motion or metal disturb the phase in this way. The map of the uncertainty marks "
        "these voxels; do not use their values."
    )
    return [Remark("implausible-value", text)]


def _is_uniform(posterior: Posterior) -> bool:
    """Tell whether σ is nearly constant within each compartment."""
    relative = posterior.conductivity / posterior.level
    return bool(np.subtract(*np.quantile(relative, [0.9, 0.1])) < 4 * _FLAT)


def _of_level(posterior: Posterior, scan: Measurement, explained: dict[str, float]) -> list[Remark]:
    """Warn of each cause that leaves the level of σ very uncertain."""
    median, found = float(np.median(posterior.conductivity)), []
    # A smooth, unexplained phase points to a receive array only if the model otherwise holds. The
    # model does not hold in a body with much fat, or in a body that hardly conducts.
    contrast = np.std(posterior.expected / posterior.level)
    model_holds = is_guided(explained) and contrast < _MOST_CONTRAST and median > _CONDUCTING
    model_holds &= bool(explained.keys() - {"image"})  # the magnitude image alone misses too much
    for cause, (least, text) in _CAUSES.items():
        if (size := posterior.ambiguities.get(cause, 0)) <= least * median:
            continue
        if cause == "receive" and model_holds and "combination" not in scan.protocol:
            found.append(Remark("receive-array", f"{text.format(size)} {OF_AN_ARRAY}"))
        elif cause == "receive" and scan.reference is None and scan.labels is None:
            found.append(Remark("uncertain-level", f"{text.format(size)} {_ADD_ANATOMY}"))
        else:
            found.append(Remark("uncertain-level", text.format(size)))
    return found


def _of_guides(
    posterior: Posterior, scan: Measurement, maps: Maps, explained: dict[str, float]
) -> list[Remark]:
    """Warn of guides that do not fit the field, are misregistered, or show a false structure."""
    conductivity = posterior.conductivity
    # The magnitude image is always aligned with the phase, and need not have any contrast.
    explained = {source: share for source, share in explained.items() if source != "image"}
    found = [
        Remark(
            "guide-does-not-fit",
            f"The measured field does not match {SOURCES[source]}, so this input has "
            "almost no effect on the map. It may show another contrast or another head, or it may "
            "be misregistered. Check the file and its alignment with the scan.",
        )
        for source, share in explained.items()
        if share < UNRELATED and not _is_uniform(posterior)
    ]
    if len(found) < len(explained):
        found += _of_motion(posterior.guidance, scan)
    median = np.median(conductivity)
    lacking = [
        row["voxels"]
        for row in maps.departures
        if abs(row["conductivity"] - median) < abs(row["expected"] - median) / 2
    ]
    if lacking:
        found.append(
            Remark(
                "guide-has-more",
                f"In {sum(lacking):,} voxels the labels or the images show a structure that the "
                "field does not have. There, the map follows the measured field. The report lists "
                "these places.",
            )
        )
    return found


def _of_motion(guidance: Guidance, scan: Measurement) -> list[Remark]:
    """Warn if the fit had to move the guides far."""
    (shift, size) = guidance.shift(unit=1e-3)
    is_registered = scan.registration is not None
    if guidance.shift(unit=scan.grid.spacing)[1] < (2 * _FAR if is_registered else _FAR):
        return []
    axis = np.abs(shift).argmax()
    direction = ("+" if shift[axis] > 0 else "−") + "xyz"[axis]
    advice = (
        "check their outlines in the report"
        if is_registered or (scan.reference is not None and scan.image is not None)
        else "give both --reference and --image, which lets pifon register them"
    )
    return [
        Remark(
            "misregistered",
            "The labels or the anatomical image (--reference) seem misregistered. They were "
            f"shifted by {size:.1f} mm toward {direction} to match the phase. Some error may "
            f"remain, so {advice}.",
        )
    ]
