"""methods.md: a paragraph for a paper on what was done. It holds no name of a person or a file."""

import platform
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from pifon import __version__
from pifon.data.maps import Maps
from pifon.physics.medium import PROTON_HZ_PER_TESLA

_REFERENCES = {
    "Yu et al., 2023": "Yu et al. (2023). PIFON-EPT: MR-based electrical property tomography using "
    "physics-informed Fourier networks. arXiv:2302.11883.",
    "Liu and Nocedal, 1989": "Liu and Nocedal (1989). On the limited memory BFGS method for large "
    "scale optimization.",
    "Tipping, 2001": "Tipping (2001). Sparse Bayesian learning and the relevance vector machine.",
    "Buehrer et al., 2009": "Buehrer, Boesiger and Kozerke (2009). Virtual body coil calibration "
    "for phased-array imaging.",
    "Bydder et al., 2011": "Bydder et al. (2011). Constraining the initial phase in water-fat "
    "separation.",
    "Efron, 2004": "Efron (2004). Large-scale simultaneous hypothesis testing: the choice of a "
    "null hypothesis.",
    "Fisch et al., 2024": "Fisch et al. (2024). deepbet: fast brain extraction of T1-weighted MRI "
    "using convolutional neural networks.",
    "doi 10.1002/jmri.70230": "The MR-EPT standardisation guideline. doi 10.1002/jmri.70230.",
}
_NETWORKS = (
    "A network for the field and one for the properties were trained together on the measurement "
    "and the {} Helmholtz equation (Yu et al., 2023)."
)
_VARIANTS = {
    "solved": "The transmit field was simulated for a model of the tissue with the generalized "
    "Helmholtz equation (Yu et al., 2023), and that model was fitted to the measurement by L-BFGS "
    "(Liu and Nocedal, 1989). The fit was regularised by Gaussian priors, whose variances were "
    "estimated from the data (Tipping, 2001).",
    "generalized": _NETWORKS.format("generalized"),
    "simplified": _NETWORKS.format("homogeneous"),
    "helmholtz": "The homogeneous Helmholtz equation was applied, with Savitzky-Golay filters.",
    "convection_reaction": "The convection-reaction equation was solved with artificial diffusion.",
}
_PHASES = {
    "transceive": "Half the transceive phase was taken as the transmit phase.",
    "transmit": "The phase was taken as the transmit phase.",
    "relative": "The relative phases of {channels} transmit channels were used, and their common "
    "phase was estimated.",
}


def methods_text(descriptions: Sequence[tuple[str, ...]], closing: str = "") -> str:
    """Join the results of `sentences_of`, for one run or a study's visits, and list the references.

    A sentence that does not hold for all of them says for how many it does.
    """
    counts = Counter(sentence for each in descriptions for sentence in each)
    order = {sentence: n / len(each) for each in descriptions for n, sentence in enumerate(each)}
    total = len(descriptions)
    sentences = [
        sentence
        if counts[sentence] == total
        else f"{sentence[:-1]} ({counts[sentence]} of {total} scans)."
        for sentence in sorted(counts, key=order.__getitem__)
    ]
    paragraph = " ".join(filter(None, [*sentences, closing]))
    cited = [f"- {entry}" for key, entry in _REFERENCES.items() if key in paragraph]
    references = "\n".join(["", "## References", "", *cited, ""]) if cited else ""
    return f"# Methods\n\n{paragraph}\n{references}"


def sentences_of(maps: Maps) -> tuple[str, ...]:
    """Describe how a result was acquired and made."""
    protocol, inputs = maps.protocol, list(maps.protocol.get("inputs", ()))
    variant, is_solved = protocol["variant"], protocol["variant"] == "solved"
    mapped = (
        "Conductivity was" if maps.permittivity is None else "Conductivity and permittivity were"
    )
    software = f"pifon {protocol['version']}"
    if protocol["version"] == __version__:
        libraries = {"Python": platform.python_version()}
        libraries |= {name: version(name.lower()) for name in ("NumPy", "SciPy")}
        libraries |= {"PyTorch": version("torch").partition("+")[0]}
        software += f" ({', '.join(f'{name} {number}' for name, number in libraries.items())})"
    guides = [name for name in inputs if name != "B1+ map"]
    has_sides = any(np.isfinite(row.get("ratio", np.nan)) for row in maps.region_values)
    candidates = {
        _acquisition(protocol): True,
        f"{mapped} mapped with {software}.": True,
        f"The images of {protocol.get('coils')} receive coils were summed into one virtual coil "
        "with constant weights (Buehrer et al., 2009).": "coils" in protocol,
        "The phase was extrapolated over the echoes to an echo time of zero.": (
            len(protocol.get("echo_times", ())) > 1 and protocol.get("sequence") != "spin echo"
        ),
        "Water and fat were separated with one common phase (Bydder et al., 2011).": (
            protocol.get("separated")
        ),
        _PHASES.get(protocol.get("phase", ""), "").format(channels=protocol.get("channels")): True,
        "A measured B1+ map gave the magnitude of the field.": "B1+ map" in inputs,
        "The brain was extracted with deepbet (Fisch et al., 2024).": protocol.get("mask")
        == "deepbet",
        "The anatomical image was registered rigidly to the scan by mutual information.": (
            protocol.get("registered")
        ),
        _VARIANTS.get(variant, "A method of the authors' own computed the maps."): True,
        f"The model took its anatomy from the {_joined(guides)}.": is_solved and guides,
        "The field's boundary values came from a coarse full-wave model of the body in a generic "
        "birdcage coil.": maps.finding("anatomy"),
        "Each outlined region had an unknown of its own.": is_solved and maps.regions is not None,
        "A linear ramp of the phase was fitted as well.": maps.finding("ramp"),
        "Voxels that the model did not explain were given less weight.": maps.finding("outliers"),
        "The magnitude of B1+ was not measured, and was simulated for an assumed relative "
        f"permittivity{_assumed_permittivity(maps)}.": maps.finding("modelled-magnitude"),
        "The 95 % intervals cover noise, by Laplace's approximation, and the model's errors as "
        "found in simulations; they have not been validated in vivo.": is_solved,
        "The map was searched for places where the conductivity differs from what the anatomy "
        "predicts, with a threshold from the scan's own scatter (Efron, 2004).": (
            maps.departure is not None
        ),
        "The value of a tissue or region is the median of its nearly pure voxels, and the "
        "statistics of all its voxels follow the MR-EPT guideline (doi 10.1002/jmri.70230).": (
            maps.labels is not None or maps.region_values
        ),
        "Each region was compared with its mirror image about the map's plane of symmetry.": (
            has_sides
        ),
    }
    return tuple(sentence for sentence, holds in candidates.items() if sentence and holds)


def _assumed_permittivity(maps: Maps) -> str:
    """Give the words "of 63" from the finding that states that εr, or nothing if it does not."""
    stated = re.search(r"permittivity( of \d+)", maps.finding("modelled-magnitude") or "")
    return stated[1] if stated else ""


def _acquisition(protocol: Mapping[str, Any]) -> str:
    """Write the sentence on how the phase was acquired, from what the sidecars have told."""
    tesla = 1e6 * protocol["frequency"] / PROTON_HZ_PER_TESLA
    if protocol.get("simulated"):
        source = f"simulated at {tesla:.2g} T"
    else:
        scanner = f" on a {protocol['manufacturer']} scanner" if "manufacturer" in protocol else ""
        source = f"acquired at {tesla:.2g} T{scanner}"
    if "sequence" in protocol:
        source += f" with a {protocol.get('dimensions', '')} {protocol['sequence']} sequence"
    settings = {
        "TE {} ms": "/".join(f"{time:g}" for time in protocol.get("echo_times", ())),
        "TR {:g} ms": protocol.get("repetition_time"),
        "flip angle {:g}°": protocol.get("flip_angle"),
        "{} phase cycles": protocol.get("phase_cycles"),
        "voxels of {} mm": " × ".join(f"{side:g}" for side in protocol["voxel_size"]),
    }
    listed = ", ".join(form.format(value) for form, value in settings.items() if value)
    return " ".join(f"The phase was {source} ({protocol['frequency']:.0f} MHz; {listed}).".split())


def _joined(words: list[str]) -> str:
    return " and the ".join(filter(None, [", the ".join(words[:-1]), *words[-1:]]))
