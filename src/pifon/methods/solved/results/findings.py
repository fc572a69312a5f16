"""What a fit has found out about the scan, in words for the user."""

import numpy as np
import torch

from pifon.data.image import Image
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.methods.solved.fit.rounds import Round
from pifon.methods.solved.model.guidance import Guidance, tissue_means
from pifon.methods.solved.results.departures import least_contrasts
from pifon.methods.solved.results.posterior import Posterior

SOURCES = {
    "fat": "the fat fraction",
    "labels": "the labels",
    "image": "the magnitude image",
    "reference": "the anatomical image",
}
_OUTLIER_WEIGHT = 0.25  # of its full weight, below which a voxel is reported as an outlier
UNRELATED = 0.15  # of the map's variance: a guide that explains less does not fit the field
_GUIDING = 0.5  # of the map's variance: the map departs everywhere from a guide that explains less
_SIZEABLE = 0.005  # of the body: the report does not show a smaller tissue's fraction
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
    fitting = [SOURCES[source] for source, share in explained.items() if share > UNRELATED]
    if fitting and "fat" not in explained and scan.fat_fraction is not None:
        fitting.insert(1, SOURCES["fat"])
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
        found.append((Remark("shift", "Alignment"), _described_shift(posterior.guidance, scan)))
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


def _described_shift(guidance: Guidance, scan: Measurement) -> str:
    """Say in words which guides the fit has moved, and how far."""
    moved = _joined([SOURCES[str(guide.source)] for guide in guidance.guides if guide.is_movable])
    verb = "was" if moved == SOURCES["reference"] else "were"
    shift, size = guidance.shift(unit=1e-3)
    mean = ", ".join(f"{each:+.1f}" for each in shift)
    by = "by" if scan.registration is None else "after the registration by a further"
    return (
        f"{moved.capitalize()} {verb} shifted {by} {size:.1f} mm to match the phase (on average "
        f"{mean} mm along x, y, z)."
    )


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
        if guidance.body_shares[n] > _SIZEABLE
    }
