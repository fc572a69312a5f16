"""The tissues and names behind the labels of FreeSurfer and SynthSeg (FreeSurferColorLUT.txt)."""

from collections.abc import Collection

# Each tissue goes by the first of its labels.
_TISSUES = {
    "white matter": [2, 41, 85, 192, *range(251, 256), *range(3000, 5003)],
    "cortex": [3, 42, 17, 53, 18, 54, *range(1000, 3000), *range(11100, 12200)],
    "CSF": [4, 43, 5, 44, 14, 15, 24, 72],
    "cerebellar and brainstem white matter": [7, 46, 16, 28, 60],
    "cerebellar cortex": [8, 47],
    "deep grey matter": [10, 49, 9, 48, 11, 50, 12, 51, 13, 52, 26, 58],
    "choroid plexus and vessels": [31, 63, 30, 62],
    "white matter lesions": [77, 78, 79],
}
FIRST = {label: labels[0] for labels in _TISSUES.values() for label in labels}
_KNOWN_SHARE = 0.8  # a parcellation numbered 1, 2, 3, ... has many labels that FreeSurfer lacks
_PAIRED = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Lesion": (25, 57),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "UnsegmentedWhiteMatter": (5001, 5002),
}
_UNPAIRED = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    192: "Corpus_Callosum",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
# Of the Desikan-Killiany atlas, in the order of their numbers.
_PARCELS = """
unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal
lingual medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
supramarginal frontalpole temporalpole transversetemporal insula
"""


def is_freesurfers(labels: Collection[int]) -> bool:
    """Tell whether labels are FreeSurfer's, by both hemispheres' white matter and by their gaps."""
    given = set(labels) - {0}
    return {2, 41} <= given and len(given & FIRST.keys()) >= _KNOWN_SHARE * len(given)


def names_of(labels: Collection[int]) -> dict[int, str]:
    """Give FreeSurfer's names for these numbers, or none if they are not FreeSurfer's."""
    if not is_freesurfers(labels):
        return {}
    names = dict(_UNPAIRED)
    for name, (left, right) in _PAIRED.items():
        names |= {left: f"Left-{name}", right: f"Right-{name}"}
    for first, prefix in {1000: "ctx-lh", 2000: "ctx-rh", 3000: "wm-lh", 4000: "wm-rh"}.items():
        names |= {n: f"{prefix}-{name}" for n, name in enumerate(_PARCELS.split(), first)}
    return {label: names[label] for label in labels if label in names}
