"""`phantom=head`: an anatomy with published tissue values, seen ideally or by a scanner."""

from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from pifon.data.errors import InputError
from pifon.simulate.acquisition import BRIGHTNESS, Acquisition, Appearance, ScannedBody
from pifon.simulate.anatomy import Label, draw_head
from pifon.simulate.phantom import Phantom
from pifon.simulate.sources import Helmet
from pifon.simulate.voxels import Scanner, Tissue, central

# Gabriel's Cole-Cole model, at these frequencies: εr, then σ in S/m.
_FREQUENCIES = (64e6, 128e6, 298e6)
_PROPERTIES = {
    Label.SCALP: ((92.2, 65.4, 49.9), (0.436, 0.523, 0.640)),  # dry skin
    Label.SKULL: ((16.7, 14.7, 13.4), (0.060, 0.067, 0.082)),  # cortical bone
    Label.CSF: ((97.3, 84.0, 72.8), (2.066, 2.143, 2.224)),
    Label.GREY: ((97.4, 73.5, 60.1), (0.511, 0.587, 0.691)),
    Label.WHITE: ((67.8, 52.5, 43.8), (0.292, 0.342, 0.413)),
}
_INTENSITY = np.array([0, 0.65, 0.08, 0.2, 0.55, 0.8])  # of a T1-like image, by label
_HELMET = 120.0  # mm: the radius of the receive array
_FIELD_OF_VIEW = np.array([160, 195, 160])  # mm


class Lesion(Tissue):
    """A ball in the white matter, which neither the labels nor the anatomical image show."""

    diameter: PositiveFloat  # mm
    centre: tuple[float, float, float]  # mm


class HeadPhantom(Scanner):
    """The `phantom` block of a simulated head. conf/phantom/head.yaml explains the keys."""

    frequency: float = Field(ge=63e6, le=300e6)  # Hz: the range of the tissue values
    seed: NonNegativeInt  # of the anatomy
    slices: int = Field(ge=1)  # the number of central slices that are measured
    lesion: Lesion | None
    labels: bool  # whether the reconstruction is given the labels
    reference: bool
    tissue_spread: NonNegativeFloat = 0.0  # standard deviation of a tissue's ln εr and ln σ
    acquisition: Acquisition = Acquisition()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.ceil(_FIELD_OF_VIEW / self.voxel_size).astype(int).tolist())

    @property
    def keep(self) -> tuple[int, ...]:
        return (*self.shape[:2], self.slices)

    def build(self) -> Phantom | ScannedBody:
        """Simulate the head: for a scanner if `acquisition.contrast` is set, and else ideally."""
        return self._ideal() if self.acquisition.contrast is None else self._scanned()

    def _ideal(self) -> Phantom:
        """Simulate a head with one tissue in each voxel, and the fields at the voxels' centres."""
        phantom, labels = self._simulated(self.shape, self.keep)
        labels = labels[central(self.shape, self.keep)]
        image = np.random.default_rng(self.seed).normal(_INTENSITY[labels], 0.03)
        return replace(
            phantom,
            labels=labels if self.labels else None,
            reference=image if self.reference else None,
        )

    def _scanned(self) -> ScannedBody:
        """Simulate the head on a finer grid, from which a scanner's images can be made."""
        if self.phase_kind != "transceive":
            raise InputError("phantom.acquisition.contrast needs phantom.phase_kind=transceive.")
        central(self.shape, self.keep)  # refuses too many slices before the long simulation
        factor = self.acquisition.refinement
        fine = self.model_copy(update={"voxel_size": np.divide(self.voxel_size, factor)})
        shape = tuple(factor * size for size in self.shape)
        phantom, labels = fine._simulated(shape, keep=None)
        b1minus = phantom.b1minus
        if count := self.acquisition.coils:
            # The loops just touch, and so are smaller the more of them there are.
            helmet = Helmet(
                count=count, radius=_HELMET, diameter=3.4 * _HELMET / max(count, 8) ** 0.5
            )
            b1minus = fine.model_copy(update={"source": helmet})._simulated(shape, None)[0].b1minus
        assert b1minus is not None
        mapped = Label.CSF if self.acquisition.mask == "brain" else Label.SCALP
        return ScannedBody(
            self.acquisition,
            Appearance(BRIGHTNESS, Label.WHITE, mapped, filled=0.501, flowing=Label.CSF),
            phantom.truth,
            b1minus,
            labels,
            self.frequency,
            self.slices,
            gives_labels=self.labels,
            gives_reference=self.reference,
        )

    def _simulated(
        self, shape: tuple[int, ...], keep: tuple[int, ...] | None
    ) -> tuple[Phantom, np.ndarray]:
        """Simulate the fields, and return the phantom with the whole head's labels.

        In these labels, the lesion is white matter.
        """
        points, tissues = self.points(shape), self.tissues()
        labels = draw_head(points, self.seed)
        in_lesion = np.zeros(shape, bool)
        if self.lesion:
            distances = np.linalg.norm(points - self.lesion.centre, axis=-1)
            in_lesion = (distances <= self.lesion.diameter / 2) & (labels >= Label.CSF)
            labels[in_lesion] = Label.WHITE
            tissues[Label.LESION] = self.lesion
        return self.simulate(np.where(in_lesion, Label.LESION, labels), tissues, keep), labels

    def tissues(self) -> dict[int, Tissue]:
        """Interpolate each tissue's εr and σ to the frequency, and vary them by `tissue_spread`."""
        rng = np.random.default_rng([self.seed, 1])
        tissues = {}
        for label, table in _PROPERTIES.items():
            published = [np.interp(np.log(self.frequency), np.log(_FREQUENCIES), t) for t in table]
            permittivity, conductivity = published * rng.lognormal(0, self.tissue_spread, 2)
            tissues[int(label)] = Tissue(permittivity=permittivity, conductivity=conductivity)
        return tissues
