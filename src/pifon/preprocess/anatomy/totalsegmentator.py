"""The tissues and names behind the labels of TotalSegmentator's task `total`, version 2."""

from collections.abc import Collection

# Each tissue goes by the first of its labels. Any other label is a tissue of its own.
_TISSUES = {
    "kidney": [2, 3],
    "adrenal gland": [8, 9],
    "lung": [*range(10, 15)],
    "small bowel": [18, 19],
    "kidney cyst": [23, 24],
    "bone": [*range(25, 51), *range(69, 79), *range(91, 118)],
    "blood": [*range(51, 69)],
    "muscle": [*range(80, 90)],
}
FIRST = {label: labels[0] for labels in _TISSUES.values() for label in labels}
_BRAIN = 90


def _sides(*names: str) -> list[str]:
    return [f"{name}_{side}" for name in names for side in ("left", "right")]


_SPINE = {"S": 1, "L": 5, "T": 12, "C": 7}
_NAMES = [  # in the order of their numbers, from 1
    *["spleen", "kidney_right", "kidney_left", "gallbladder", "liver", "stomach", "pancreas"],
    *_sides("adrenal_gland")[::-1],
    *[f"lung_{lobe}_lobe_left" for lobe in ("upper", "lower")],
    *[f"lung_{lobe}_lobe_right" for lobe in ("upper", "middle", "lower")],
    *["esophagus", "trachea", "thyroid_gland", "small_bowel", "duodenum", "colon"],
    *["urinary_bladder", "prostate", *_sides("kidney_cyst"), "sacrum"],
    *[f"vertebrae_{part}{n}" for part, count in _SPINE.items() for n in range(count, 0, -1)],
    *["heart", "aorta", "pulmonary_vein", "brachiocephalic_trunk"],
    *_sides("subclavian_artery")[::-1],
    *_sides("common_carotid_artery")[::-1],
    *[*_sides("brachiocephalic_vein"), "atrial_appendage_left"],
    *["superior_vena_cava", "inferior_vena_cava", "portal_vein_and_splenic_vein"],
    *_sides("iliac_artery", "iliac_vena", "humerus", "scapula", "clavicula", "femur", "hip"),
    "spinal_cord",
    *_sides("gluteus_maximus", "gluteus_medius", "gluteus_minimus", "autochthon", "iliopsoas"),
    *["brain", "skull"],
    *[f"rib_{side}_{n}" for side in ("left", "right") for n in range(1, 13)],
    *["sternum", "costal_cartilages"],
]
NAMES = dict(enumerate(_NAMES, 1))


def is_totalsegmentators(labels: Collection[int]) -> bool:
    """Tell whether labels are TotalSegmentator's.

    They must include a muscle on both sides, and have the gaps in their numbers that any slab of
    the body leaves.
    """
    given = set(labels) - {0}
    has_muscles = any({left, left + 1} <= given for left in _TISSUES["muscle"][::2])
    is_known = given <= NAMES.keys() - {_BRAIN}
    return has_muscles and is_known and len(given) < 0.8 * max(given)
