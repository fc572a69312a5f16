"""The findings and the warnings of a fit, in words for the user."""

import numpy as np
import torch
from nibabel.affines import apply_affine

from pifon.data.image import Image
from pifon.data.measurement import Maps, Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.guidance import Guidance, tissue_means
from pifon.methods.solved.model.medium import Properties
from pifon.methods.solved.results.departures import least_contrasts
from pifon.methods.solved.results.posterior import Posterior
from pifon.preprocess.phase.faults import OF_AN_ARRAY

_SOURCES = {
    "fat": "the fat fraction",
    "labels": "the labels",
    "image": "the magnitude image",
    "reference": "the anatomical image",
}
_OUTLIER_WEIGHT = 0.25  # of its full weight, below which a voxel is reported as an outlier
_UNRELATED = 0.15  # of the map's variance: a guide that explains less does not fit the field
_GUIDING = 0.5  # of the map's variance: the map departs everywhere from a guide that explains less
_FLAT = 0.05  # of the mean σ: a map that varies less has nothing to explain
_FAR = 0.75  # voxels: a larger shift of the guides draws a warning. It doubles after a registration
_SIZEABLE = 0.01  # of the body: a smaller label is flagged in the table alone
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
_NO_FAT_FRACTION = Remark(
    "no-fat-fraction",
    "This scan shows the body below the neck, and no input tells fat from other bright tissue. A "
    "lesion may therefore be mapped as fat, and the uncertainty is large. Acquire a Dixon scan, "
    "and give its fat fraction as --fat-fraction.",
)
_MOST_CONTRAST = 1.0  # of σ̄, as a standard deviation: a head has about half of it
_CONDUCTING = 0.1  # S/m
_MOST_SHOWN = 6  # tissues whose fractions a report shows


def explained_variance(posterior: Posterior) -> dict[str, float]:
    """Compute the share of the variance of σ within compartments that each guide would explain.

    The keys are the guides' sources, such as "labels".
    """
    guidance = posterior.guidance
    conductivity = torch.from_numpy(posterior.conductivity / posterior.level)
    explained = {}
    for guide, fractions in zip(
        guidance.guides, guidance.fractions.split(guidance.counts), strict=False
    ):
        if len(fractions) > 1:
            rest = conductivity - tissue_means(fractions, conductivity) @ fractions
            unexplained = rest.var() / conductivity.var().clamp(min=1e-12)
            explained[str(guide.source)] = float(1 - unexplained)
    return explained


def is_guided(explained: dict[str, float]) -> bool:
    """Tell whether any guide explains enough of the map for departures from it to be meaningful."""
    return max(explained.values(), default=0) > _GUIDING


def findings(
    final: Round, posterior: Posterior, scan: Measurement, explained: dict[str, float]
) -> tuple[tuple[str, str], ...]:
    """List what the fit found out about the scan, as pairs of a title and a text.

    The report builds sentences around the texts of "guides", "departures-not-sought" and
    "may-be-missed", so those three are phrases. `explained` is from `explained_variance`.
    """
    model, state = final.model, final.state
    fitting = [_SOURCES[source] for source, share in explained.items() if share > _UNRELATED]
    if fitting and "fat" not in explained and scan.fat_fraction is not None:
        fitting.insert(1, _SOURCES["fat"])
    listed = _joined(fitting)
    found = [(Remark("guides" if listed else "no-guides", "Guided by"), listed or "nothing")]
    if model.is_body:
        is_asked = model.options.anatomy == "body"
        reason = "as variant.anatomy asks" if is_asked else "because of its width or its fat"
        how = (
            f"The scan was treated as a body below the neck, {reason}. Its field was first "
            "simulated in a generic birdcage coil."
        )
        found.append((Remark("anatomy", "Anatomy"), how))
    if listed and not is_guided(explained):
        reason = (
            "not sought, since neither the labels nor any image explains more than "
            f"{_GUIDING:.0%} of the map's variance"
        )
        found.append((Remark("departures-not-sought", "Departures from the anatomy"), reason))
    if "motion" in state.covariances:
        found.append((Remark("shift", "Alignment"), _described_shift(posterior.guidance)))
    if scan.kspace:
        found.append((Remark("k-space", "K-space"), scan.kspace.described(scan.grid.spacing)))
    if model.observation.ramp is not None:
        ramp = 2 * (model.observation.ramp + state.values["ramp"].numpy()) / 1e3
        slopes = ", ".join(f"{slope:+.4f}" for slope in ramp)
        steepness = f"{slopes} rad/mm along x, y, z, removed from the transceive phase"
        found.append((Remark("ramp", "Phase ramp"), steepness))
    weights, full = map(
        model.observation.of_voxels, (state.weights, model.observation.signal_weights)
    )
    outliers = (weights < _OUTLIER_WEIGHT * full).float().mean()
    treated = f"{outliers:.1%} of the voxels were treated as outliers and given less weight."
    found.append((Remark("outliers", "Outliers"), treated))
    if not model.observation.has_b1_map:
        assumed = (
            "|B1+| was not measured, so it was modelled for a typical relative permittivity of "
            f"{model.observation.typical[1]:.0f}. This leaves the conductivity uncertain by "
            f"±{posterior.ambiguities['magnitude']:.2g} S/m. A B1+ map (--b1-map) would remove "
            "this uncertainty. A higher variant.permittivity gives a lower conductivity; the "
            "value for water is 78."
        )
        found.append((Remark("modelled-magnitude", "|B1+|"), assumed))
    for block in model.users_blocks:
        spreads = state.covariances[block.name].diag().sqrt()
        pairs = zip(state.values[block.name].tolist(), spreads.tolist(), strict=True)
        values = ", ".join(f"{value:.4g} ± {spread:.2g}" for value, spread in pairs)
        found.append((Remark("block", block.name), values))
    least = [
        f"{c:.2g} S/m at a diameter of {1e3 * d:.0f} mm"
        for d, c in least_contrasts(posterior.null, final, np.median(posterior.level)).items()
    ]
    missed = f"a lesion that no image shows, if its contrast is below {', or below '.join(least)}"
    return (*found, (Remark("may-be-missed", "May be missed"), missed))


def _joined(names: list[str]) -> str:
    """Join names as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _described_shift(guidance: Guidance) -> str:
    """Say in words which guides the fit has moved, and how far."""
    moved = _joined([_SOURCES[str(guide.source)] for guide in guidance.guides if guide.is_movable])
    verb = "was" if moved == _SOURCES["reference"] else "were"
    shift, size = guidance.shift(unit=1e-3)
    mean = ", ".join(f"{each:+.1f}" for each in shift)
    return (
        f"{moved.capitalize()} {verb} shifted by {size:.1f} mm to match the phase (on average "
        f"{mean} mm along x, y, z)."
    )


def warnings(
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
    if maps.permittivity is not None and not (
        maps.tissues or scan.has_channels or _is_uniform(posterior)
    ):
        found.append(
            Remark(
                "undetermined",
                "The data do not determine the permittivity's detail, which mostly follows the "
                "conductivity's. Only its overall level is measured. Give --labels to get a value "
                "for each tissue.",
            )
        )
    sizeable = [row for row in maps.tissues if row["voxels"] > _SIZEABLE * scan.mask.sum()]
    for name in Properties._fields:
        loose = [
            str(r["label"])
            for r in sizeable
            if r["label"] and not r.get(f"{name}_determined", True)
        ]
        if loose:
            found.append(
                Remark(
                    "undetermined",
                    f"The data do not determine the {name} of label {', '.join(loose)}.",
                )
            )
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
            f"The measured field does not match {_SOURCES[source]}, so this input has "
            "almost no effect on the map. It may show another contrast or another head, or it may "
            "be misregistered. Check the file and its alignment with the scan.",
        )
        for source, share in explained.items()
        if share < _UNRELATED and not _is_uniform(posterior)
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
        "check their registration"
        if is_registered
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


def largest_fractions(posterior: Posterior, scan: Measurement) -> dict[str, Image]:
    """Return the fraction maps of the first guide's largest tissues, under titles for a report."""
    guidance = posterior.guidance
    if not guidance.guides:
        return {}
    fractions = guidance.fractions[: guidance.counts[0]]
    values = tissue_means(fractions, torch.from_numpy(posterior.conductivity))
    labels = {tissue: label for label, tissue in reversed(guidance.guides[0].tissue_of.items())}
    largest = sorted(guidance.body_shares.argsort(descending=True)[:_MOST_SHOWN].tolist())
    names = {n: f"Label {labels[n]}" if n in labels else f"Class {n + 1}" for n in largest}
    if guidance.guides[0].fat is not None and len(fractions) - 1 in names:
        names[len(fractions) - 1] = "Fat"
    return {
        f"{name}: {max(values[n], 0):.2g} S/m": Image(
            scatter(fractions[n].numpy(), scan.mask), scan.grid.affine
        )
        for n, name in names.items()
        if guidance.body_shares[n] > _SIZEABLE / 2
    }
