"""What comes out of a reconstruction, in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pifon.data.grid import is_reordering
from pifon.data.image import Image
from pifon.data.on_grid import OnGrid
from pifon.data.remarks import Code, code_of


class ErrorParts(NamedTuple):
    """The four standard deviations, in S/m, that make up the error of a tissue's or region's σ.

    They add in quadrature. Noise is new in each scan, while the model makes similar errors in
    similar scans. A shared error is the same throughout the body or a tissue, and a local error
    varies from place to place.
    """

    local_noise: float
    shared_noise: float
    local_model: float
    shared_model: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps(OnGrid):
    """The result of a reconstruction: electrical properties, the denoised field, and tables.

    Every array has the shape `grid.shape`. With several transmit channels, `b1plus` has one more
    axis at the end, for the channels. The maps are NaN outside the mask. An array that the method
    does not give is None. A table is a list with a dictionary for each row.

    Attributes:
        grid: The position and orientation of the voxels.
        mask: A boolean array that is true inside the body.
        conductivity: The conductivity σ in S/m.
        conductivity_sd: The standard deviation of the error of σ in each voxel, in S/m.
        permittivity: The relative permittivity, which has no unit.
        permittivity_sd: The standard deviation of the error of the permittivity in each voxel.
        b1plus: The fitted complex B1+, in the scale of the measured B1+ map.
        phase: The fitted transmit phase in rad. It is given if there is no `b1plus`.
        weight: How much each measured voxel counted in the fit, from 0 to 1.
        departure: How far σ differs from the value that the labels, the images and the regions
            predict, in standard deviations.
        anatomy: The anatomical image, or else the magnitude image, in and near the body.
        labels: The segmentation, with a whole number for each tissue. 0 is unlabelled.
        regions: The outlines, as whole numbers. 0 is outside every outline.
        atlas: The parcels, as whole numbers.
        fat_fraction: Fat's share of the signal, from 0 to 1.
        legend: The names of the labels and of the regions.
        tissues: A table with the values and 95 % intervals of each label.
        region_values: The same table for the regions, with their comparison to the other side of
            the body.
        compartments: The same table for the separate parts of the body, such as a phantom's
            bottles, with positions in mm and volumes in mL.
        departures: A table of the places where `departure` is significant, with positions and
            diameters in mm.
        errors: The parts of each value's error, under keys such as "tissue-2" and "region-1".
        fractions: The tissue fractions on which the fit was based, by title. They are not stored.
        registration: The (4, 4) matrix, in m, that moved the anatomical image and the labels from
            where their files put them onto the scan. It is None if they were not moved.
        protocol: How the scan was acquired and mapped. Here the frequency is in MHz, and the voxel
            size in mm.
        findings: What the fit found out about the scan, as pairs of a title and a text.
        warnings: The problems that were found in the input or in the result.
        history: The course of the fit, as rows with the "step" and each loss by its name.
        logged: The last value of each logged quantity, as metrics.json stores it.
    """

    conductivity: np.ndarray  # S/m
    conductivity_sd: np.ndarray | None = None  # S/m: the standard deviation of each voxel's error
    permittivity: np.ndarray | None = None  # relative
    permittivity_sd: np.ndarray | None = None
    b1plus: np.ndarray | None = None  # complex, in the measurement's scale and with its channels
    phase: np.ndarray | None = None  # rad: the fitted transmit phase, where there is no `b1plus`
    weight: np.ndarray | None = None  # how much each measured voxel counted, from 0 to 1
    departure: np.ndarray | None = None  # σ minus its expected value, in standard deviations
    anatomy: np.ndarray | None = None  # the reference or the scan's image, in and near the body
    findings: tuple[tuple[str, str], ...] = ()  # named facts about the scan that the fit found
    history: list[dict[str, float]] = field(default_factory=list)  # "step" and the named losses
    logged: dict[str, float] = field(default_factory=dict)  # last values, stored in metrics.json
    tissues: list[dict[str, Any]] = field(default_factory=list)  # by label: values and intervals
    region_values: list[dict[str, Any]] = field(default_factory=list)  # the same, by region
    errors: Mapping[str, ErrorParts] = field(default_factory=dict)  # by "tissue-2" or "region-1"
    compartments: list[dict[str, Any]] = field(default_factory=list)  # the same, by compartment
    departures: list[dict[str, Any]] = field(default_factory=list)  # peaks of `departure`
    fractions: Mapping[str, Image] = field(default_factory=dict)  # of tissues; not stored

    def finding(self, code: Code) -> str | None:
        """Return the text of the first finding that has this code, or None."""
        return next((text for title, text in self.findings if code_of(title) == code), None)

    def registered(self, mapping: np.ndarray) -> np.ndarray:
        """Apply the run's registration to the mapping from this grid to another image.

        An image that lies on the scan's own voxels is assumed to be drawn there, and is not moved.

        Args:
            mapping: The (4, 4) matrix that takes this grid's indices to those of the anatomical
                image or the labels, according to the files' headers.

        Returns:
            The corresponding (4, 4) matrix after the registration.
        """
        if self.registration is None or is_reordering(mapping.round(4)):
            return mapping
        affine = self.grid.affine
        return mapping @ np.linalg.solve(affine, np.linalg.solve(self.registration, affine))
