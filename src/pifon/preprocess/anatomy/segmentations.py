"""Segmentations whose numbers are known: FreeSurfer's, SynthSeg's and TotalSegmentator's."""

from collections.abc import Collection

import numpy as np

from pifon.preprocess.anatomy import freesurfer, totalsegmentator


def tissue_of(labels: np.ndarray) -> np.ndarray:
    """Map each of a segmentation's distinct labels to the label that stands for its tissue.

    Labels that are not known are left as they are.
    """
    first = {}
    if freesurfer.is_freesurfers(labels.tolist()):
        first = freesurfer.FIRST
    elif totalsegmentator.is_totalsegmentators(labels.tolist()):
        first = totalsegmentator.FIRST
    return np.array([first.get(label, label) for label in labels.tolist()])


def names_of(labels: Collection[int]) -> dict[int, str]:
    """Give the names of a known segmentation's numbers, or none."""
    if freesurfer.is_freesurfers(labels) or not totalsegmentator.is_totalsegmentators(labels):
        return freesurfer.names_of(labels)
    return {label: totalsegmentator.NAMES[label] for label in labels if label}
