"""What was found, in plain words."""

import numpy as np

from pifon.data.maps import Maps
from pifon.report.metrics import coverage, medians

_UNCERTAIN = 0.25  # of the median conductivity, as a standard deviation
_FEW = 0.01  # of the voxels


def typical_uncertainty(maps: Maps) -> float | None:
    """Give the median standard deviation of σ in S/m, if the run has a map of it."""
    return None if maps.conductivity_sd is None else float(np.nanmedian(maps.conductivity_sd))


def found(maps: Maps) -> str:
    """Say in a paragraph what the maps show and how sure they are."""
    median = medians(maps)
    sentences = [f"The median conductivity is {median['conductivity']:.2g} S/m."]
    if "permittivity" in median:
        sentences.append(f"The median relative permittivity is {median['permittivity']:.3g}.")
    if (share := coverage(maps)) < 1:
        sentences.append(f"Only {share:.0%} of the body has a value.")
    if maps.finding("no-guides"):
        sentences.append(
            "No labels or images gave the map any detail, so thin structures are blurred."
        )
    elif guides := maps.finding("guides"):
        sentences.append(f"The map's fine detail comes from {guides}.")
    if count := len(maps.departures):
        places = "1 place" if count == 1 else f"{count} places"
        sentences.append(
            f"In {places} the field clearly shows another conductivity than the labels and images "
            "suggest."
        )
        if maps.finding("anatomy"):
            sentences.append(
                "Below the neck, such a place is often the model's own error and not a lesion, "
                "however high its score."
            )
    if reason := maps.finding("departures-not-sought"):
        sentences.append(f"Places where the field differs from the anatomy were {reason}.")
    if missed := maps.finding("may-be-missed"):
        sentences.append(f"This scan may miss {missed}.")
    if resolution := maps.finding("resolution"):
        sentences.append(f"The maps resolve {resolution}.")
    if maps.conductivity_sd is None:
        return " ".join([*sentences, "This run has no map of its uncertainty."])
    limit = _UNCERTAIN * median["conductivity"]
    typical = typical_uncertainty(maps)
    share = np.mean(maps.conductivity_sd[maps.mask] > limit)
    sentences.append(
        f"A typical voxel is uncertain by ±{typical:.2g} S/m (one standard deviation)."
    )
    if share > _FEW:
        sentences.append(
            f"In {share:.0%} of the mask, the uncertainty is over {_UNCERTAIN:.0%} of the median "
            "conductivity."
        )
    return " ".join(sentences)
