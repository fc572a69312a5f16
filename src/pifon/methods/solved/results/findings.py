"""What a fit found of the scan and of its guides, in words."""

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
    "image": "the scan's image",
    "reference": "the reference",
}
_DISCOUNTED = 0.25  # of its full weight, below which a voxel is reported as an outlier
_UNRELATED = 0.15  # of the map's variance: a guide that explains less does not fit the field
_GUIDING = 0.5  # of the same: from a guide that explains less, the map departs throughout
_FLAT = 0.05  # of the mean σ: a map that varies less has nothing to explain
_FAR = 0.75  # voxels by which a guide is moved. Twice that, after a registration
_SIZEABLE = 0.01  # of the body: a smaller label is flagged in the table alone
_CAUSES = {  # of an ambiguity: the share of the median σ beyond which it is told, and how
    "ramp": (
        0.2,
        "The level of σ is uncertain by ±{:.2g} S/m, since the phase's slope along the bore may be "
        "a ramp or the field's. Acquire more slices, around the body's centre.",
    ),
    "slices": (
        0.2,
        "The level of σ is uncertain by ±{:.2g} S/m, since the slices' offsets may curve the "
        "phase. Acquire more slices, or a 3D scan.",
    ),
    "receive": (
        0.15,
        "σ would rise and fall smoothly throughout the body, unlike its images. That is left out "
        "of the map, with any slow change of the tissue, and σ is uncertain by ±{:.2g} S/m.",
    ),
}
_NO_FAT_FRACTION = Remark(
    "no-fat-fraction",
    "This is a body, and nothing tells its fat from other bright tissue, so a lesion may be mapped "
    "as fat and the uncertainty is large. Acquire a Dixon scan, and give its --fat-fraction.",
)
_MOST_CONTRAST = 1.0  # of σ̄, as a standard deviation: a head has about half of it
_CONDUCTING = 0.1  # S/m
_MOST_SHOWN = 6  # tissues whose fractions a report shows


def explained_variance(posterior: Posterior) -> dict[str, float]:
    """By source, the share of the variance within compartments that each guide would explain."""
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
    """Whether departures from the guides mean anything."""
    return max(explained.values(), default=0) > _GUIDING


def findings(
    final: Round, posterior: Posterior, scan: Measurement, explained: dict[str, float]
) -> tuple[tuple[str, str], ...]:
    model, state = final.model, final.state
    fitting = [_SOURCES[source] for source, share in explained.items() if share > _UNRELATED]
    if fitting and "fat" not in explained and scan.fat_fraction is not None:
        fitting.insert(1, _SOURCES["fat"])
    listed = " and ".join(filter(None, [", ".join(fitting[:-1]), *fitting[-1:]]))
    found = [(Remark("guides" if listed else "no-guides", "Guided by"), listed or "nothing")]
    if model.is_body:
        reason = "as asked" if model.options.anatomy == "body" else "by its width or its fat"
        how = f"a body ({reason}), whose field is first simulated in a generic birdcage"
        found.append((Remark("anatomy", "Anatomy"), how))
    if listed and not is_guided(explained):
        reason = f"not sought, since no guide explains over {_GUIDING:.0%} of the map's variance"
        found.append((Remark("departures-not-sought", "Departures"), reason))
    if "motion" in state.covariances:
        shift, size = posterior.guidance.shift(unit=1e-3)
        mean = ", ".join(f"{each:+.1f}" for each in shift)
        moved = f"the field moves the guides by {size:.1f} mm ({mean} along x, y, z)"
        found.append((Remark("shift", "Shift"), moved))
    if scan.kspace:
        found.append((Remark("k-space", "K-space"), scan.kspace.described(scan.grid.spacing)))
    if model.observation.ramp is not None:
        ramp = 2 * (model.observation.ramp + state.values["ramp"].numpy()) / 1e3
        slopes = ", ".join(f"{slope:+.4f}" for slope in ramp)
        steepness = f"{slopes} rad/mm of transceive phase along x, y, z"
        found.append((Remark("ramp", "Phase ramp"), steepness))
    weights, full = map(
        model.observation.of_voxels, (state.weights, model.observation.signal_weights)
    )
    outliers = (weights < _DISCOUNTED * full).float().mean()
    found.append((Remark("outliers", "Outliers"), f"{outliers:.1%} of the voxels are discounted"))
    if not model.observation.has_b1_map:
        assumed = f"modelled, for a typical εr of {model.observation.typical[1]:.0f}"
        advice = (
            f"That leaves σ uncertain by ±{posterior.ambiguities['magnitude']:.2g} S/m, which a "
            "B1+ map as --b1-map would remove. A higher variant.permittivity lowers σ; water "
            "has 78"
        )
        found.append((Remark("modelled-magnitude", "|B1+|"), f"{assumed}. {advice}"))
    for block in model.users_blocks:
        spreads = state.covariances[block.name].diag().sqrt()
        pairs = zip(state.values[block.name].tolist(), spreads.tolist(), strict=True)
        values = ", ".join(f"{value:.4g} ± {spread:.2g}" for value, spread in pairs)
        found.append((Remark("block", block.name), values))
    least = [
        f"{c:.2g} S/m at {1e3 * d:.0f} mm"
        for d, c in least_contrasts(posterior.null, final, np.median(posterior.level)).items()
    ]
    missed = f"a lesion that no image shows, if its contrast is below {', or '.join(least)} across"
    return (*found, (Remark("may-be-missed", "May be missed"), missed))


def warnings(
    final: Round, posterior: Posterior, scan: Measurement, maps: Maps, explained: dict[str, float]
) -> tuple[str, ...]:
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
                "conductivity's. Only its overall level is measured; --labels gives tissue values.",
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
                "The magnitude fits B1− and not B1+: the axes are mirrored, or B0 points along −z. "
                "This variant has allowed for it, but variant=generalized would not.",
            )
        )
    return tuple(found)


def _of_budget(final: Round) -> list[Remark]:
    stages, iterations = final.state.unconverged, final.model.options.iterations
    if not stages:
        return []
    text = (
        f"The fit of the {' and of the '.join(stages)} stopped before it had converged, so "
        f"more steps may change the map. Its last round moved it by {max(stages.values()):.2g} "
        f"standard deviations. Try variant.iterations={4 * iterations}."
    )
    return [Remark("not-converged", text)]


def _of_implausible(posterior: Posterior, scan: Measurement) -> list[Remark]:
    if not posterior.is_implausible.any():
        return []
    highest = np.argmax(posterior.conductivity * posterior.is_implausible)
    place = 1e3 * apply_affine(scan.grid.affine, np.argwhere(scan.mask)[highest])
    text = (
        f"In {posterior.is_implausible.sum():,} voxels σ is higher than in any tissue, up to "
        f"{posterior.conductivity[highest]:.2g} S/m at {', '.join(f'{x:.0f}' for x in place)} mm. "
        "Flow, motion or metal disturb the phase in this way. The map of the uncertainty marks "
        "these voxels; do not use their values."
    )
    return [Remark("implausible-value", text)]


def _is_uniform(posterior: Posterior) -> bool:
    relative = posterior.conductivity / posterior.level
    return bool(np.subtract(*np.quantile(relative, [0.9, 0.1])) < 4 * _FLAT)


def _of_level(posterior: Posterior, scan: Measurement, explained: dict[str, float]) -> list[Remark]:
    median, found = float(np.median(posterior.conductivity)), []
    # A smooth phase that is foreign is evidence of an array only where the model otherwise holds.
    # It does not in a body with much fat, nor in one that hardly conducts.
    contrast = np.std(posterior.expected / posterior.level)
    model_holds = is_guided(explained) and contrast < _MOST_CONTRAST and median > _CONDUCTING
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
    conductivity = posterior.conductivity
    # The scan's own image is in its place, and need have no contrast.
    explained = {source: share for source, share in explained.items() if source != "image"}
    found = [
        Remark(
            "guide-does-not-fit",
            f"Guidance by {_SOURCES[source]} does not fit the field, and has next to no say in the "
            "map. It shows other contrast or another head, or it is misregistered.",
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
                f"In {sum(lacking):,} voxels the guidance shows a structure that the field does "
                "not have. The map follows the field; the report lists these departures.",
            )
        )
    return found


def _of_motion(guidance: Guidance, scan: Measurement) -> list[Remark]:
    (shift, size) = guidance.shift(unit=1e-3)
    is_registered = scan.registration is not None
    if guidance.shift(unit=scan.grid.spacing)[1] < (2 * _FAR if is_registered else _FAR):
        return []
    axis = np.abs(shift).argmax()
    direction = ("+" if shift[axis] > 0 else "−") + "xyz"[axis]
    advice = "Check their registration" if is_registered else "Give --reference and --image"
    return [
        Remark(
            "misregistered",
            f"The labels or the reference seem misregistered: moved toward {direction} by "
            f"{size:.1f} mm, they fit the field better, and the map has them there. "
            f"{advice}, since some error may remain.",
        )
    ]


def largest_fractions(posterior: Posterior, scan: Measurement) -> dict[str, Image]:
    """Of the first guide's tissues, by their titles."""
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
