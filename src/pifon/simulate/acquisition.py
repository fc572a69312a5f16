"""A scanner: from a body's fields on a fine grid to the images that a console exports."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from pifon.data.case import Case
from pifon.data.grid import Grid
from pifon.data.image import Image
from pifon.data.maps import Maps
from pifon.data.measurement import Body, Measurement
from pifon.data.options import Options
from pifon.data.voxels import blocks_of
from pifon.preprocess.anatomy.companions import with_anatomy, with_magnitude
from pifon.preprocess.phase.kspace import find_kspace
from pifon.preprocess.phase.virtual_coil import whitened
from pifon.preprocess.reading.coils import virtual_images
from pifon.preprocess.tools.averaging import Voxels
from pifon.preprocess.tools.unwrap import unwrap
from pifon.simulate.phantom import Noise, drop_voxels
from pifon.simulate.voxels import central

# By label, relative to white matter: air, scalp, skull, CSF, grey matter, white matter.
BRIGHTNESS = {
    "bssfp": np.array([0, 1.1, 0.1, 3.0, 1.25, 1]),
    "spin_echo": np.array([0, 0.9, 0.1, 1.3, 1.15, 1]),
    "t1": np.array([0, 0.81, 0.1, 0.25, 0.69, 1]),
}
_REFERENCE_NOISE = 0.04  # of white matter's brightness
_BIAS_WAVELENGTH = 0.35  # m


class Acquisition(Options):
    """The `phantom.acquisition` block. conf/phantom/head.yaml explains the keys."""

    contrast: Literal["bssfp", "spin_echo", "t1"] | None = None
    refinement: PositiveInt = 2
    image: bool = True
    mask: Literal["brain", "head"] = "brain"
    b1_map: PositiveInt | None = None
    b1_map_snr: PositiveFloat = 50.0
    bias: NonNegativeFloat = 0.1
    motion: NonNegativeFloat = 0.0
    ramp: float = 0.0
    pulsation: NonNegativeFloat = 0.0
    window: float = Field(default=0.0, ge=0, le=1)
    zero_filling: float = Field(default=1.0, ge=1, le=4)
    coils: int | None = Field(default=None, ge=2, le=64)


class Appearance(NamedTuple):
    """How the tissues of a body's labels appear in a scan."""

    brightness: dict[str, np.ndarray]  # by contrast and label, relative to the `typical` label
    typical: int  # the label in which the SNR is defined
    mapped: int  # the lowest label in the mask
    filled: float  # the share of a voxel that the mask's labels must fill
    flowing: int  # the label of the fluid whose pulsation disturbs the phase


@dataclass(frozen=True, eq=False)
class ScannedBody:
    """A simulated body, with the acquisition that images it.

    Arrays are on the fine grid of `truth`, and NaN in air. `labels` omit any lesion.
    """

    acquisition: Acquisition
    appearance: Appearance
    truth: Maps
    b1minus: np.ndarray  # of a receive array, with its coils last
    labels: np.ndarray
    frequency: float  # Hz
    slices: int  # the number of central slices that are kept
    gives_labels: bool
    gives_reference: bool

    @property
    def grid(self) -> Grid:
        """The grid of the whole image as it is acquired, before its central slices are taken."""
        return _blocks(self.truth.grid, self.acquisition.refinement)

    @property
    def shown(self) -> Grid:
        """The grid of the whole image after zero filling within the slices."""
        *plane, slices = self.grid.shape
        shape = *(round(size * self.acquisition.zero_filling) for size in plane), slices
        return Grid(shape, self.grid.affine @ np.diag([*np.divide(self.grid.shape, shape), 1]))

    def scan(self, noise: Noise, seed: int) -> Case:
        """Simulate a scan, and return the measurement with the truth on the same grid.

        Args:
            noise: The share of voxels to drop, and the image's SNR in `appearance.typical`.
            seed: The seed of the noise and of the artefacts.
        """
        rng = np.random.default_rng(seed)
        options = self.acquisition
        images = [
            _filtered(each, options.window, self.shown.shape)
            for each in self._images(noise.snr, rng)
        ]
        truth = self._mean_truth()
        image, body = images[0], Body(grid=self.shown, mask=truth.mask, image=np.abs(images[0]))
        if options.coils:
            signals = whitened(np.stack(images, -1)[None].astype(np.complex64))
            body = replace(body, image=np.linalg.norm(signals[0], axis=-1))
            (image,), body = virtual_images(signals, body)
        whole = Measurement(
            **vars(body if options.image or options.coils else replace(body, image=None)),
            kspace=find_kspace(image, self.shown.spacing) if options.image else None,
            frequency=self.frequency,
            phase=unwrap(np.angle(image), truth.mask) / 2,
            transceive=True,
        )
        window = central(image.shape, (*image.shape[:2], self.slices))
        shift = np.eye(4)
        shift[2, 3] = window[2].start
        grid = Grid(whole.mask[window].shape, self.shown.affine @ shift)
        scan = drop_voxels(whole.moved(grid, lambda array: array[window]), noise.missing, rng)
        if options.b1_map:
            scan = with_magnitude(scan, self._b1_map(options.b1_map, rng))
        return Case(self._with_anatomy(scan, rng), truth.moved(grid, lambda array: array[window]))

    def _mean_truth(self) -> Maps:
        """Average the true maps over each of the scan's voxels, and derive the scan's mask."""
        side = self.acquisition.refinement
        grid = self.shown
        # Average over a voxel of the acquired size, even if zero filling made the voxels smaller.
        size = side * self.truth.grid.spacing / grid.spacing
        averaged = Voxels(np.ones(grid.shape, bool), grid.affine, size).averager(
            self.truth.grid.affine
        )

        def mean(array: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(array):
                return mean(array.real) + 1j * mean(array.imag)
            return averaged(np.nan_to_num(array).astype(np.float32)).reshape(grid.shape)

        mask = mean(self.labels >= self.appearance.mapped) > self.appearance.filled
        return replace(self.truth.moved(grid, lambda a: np.where(mask, mean(a), np.nan)), mask=mask)

    def _images(self, snr: float | None, rng: np.random.Generator) -> list[np.ndarray]:
        """Make each receive coil's complex image, whose angle is its transceive phase."""
        options = self.acquisition
        assert options.contrast is not None and self.truth.b1plus is not None
        excited = self.truth.b1plus * self._bias(rng)
        excited *= self.appearance.brightness[options.contrast][self.labels]
        signals = np.nan_to_num(excited[..., None] * self.b1minus.reshape(*excited.shape, -1))
        signals /= np.median(
            np.linalg.norm(signals[self.labels == self.appearance.typical], axis=1)
        )
        images = [_truncated(each, options.refinement) for each in np.moveaxis(signals, -1, 0)]
        shape = images[0].shape

        millimetres = np.moveaxis(np.indices(shape), 0, -1) * 1e3 * self.grid.spacing
        ramp = millimetres @ (options.ramp * _direction(rng))
        in_fluid = _block_means(self.labels == self.appearance.flowing, options.refinement)
        flowing = ndimage.uniform_filter(in_fluid, 3) > 0.6
        flow = ndimage.gaussian_filter(rng.normal(size=shape), 0.8)
        turn = np.exp(1j * (ramp + options.pulsation * flowing * flow / flow.std()))
        noise = rng.normal(0, 1 / (snr or np.inf), (len(images), 2, *shape))
        return [each * turn + re + 1j * im for each, (re, im) in zip(images, noise, strict=True)]

    def _b1_map(self, voxels: int, rng: np.random.Generator) -> Image:
        """Simulate a B1+ map, relative to the median |B1+|, on blocks of `voxels` voxels a side.

        Each value is a noisy mean that is weighted by the signal, so it is erratic without signal.
        """
        assert self.truth.b1plus is not None
        side = voxels * self.acquisition.refinement
        density = self.appearance.brightness["spin_echo"][self.labels]
        magnitude = np.abs(self.truth.b1plus) / np.nanmedian(np.abs(self.truth.b1plus))
        encoded = _block_means(density * np.nan_to_num(magnitude), side)
        errors = rng.normal(0, 1 / self.acquisition.b1_map_snr / np.sqrt(2), (2, *encoded.shape))
        ratio = np.abs(encoded + errors[0]) / np.abs(_block_means(density, side) + errors[1])
        return Image(ratio.clip(max=4), _blocks(self.truth.grid, side).affine)

    def _with_anatomy(self, scan: Measurement, rng: np.random.Generator) -> Measurement:
        """Add a T1-weighted image and labels, taken on the fine grid after the head has moved."""
        motion = np.eye(4)
        centre = self.truth.grid.spacing * (np.array(self.labels.shape) - 1) / 2
        turn = Rotation.from_rotvec(self.acquisition.motion * _direction(rng), degrees=True)
        motion[:3, :3] = turn.as_matrix()
        shift = self.acquisition.motion * _direction(rng) / 1e3
        motion[:3, 3] = centre - turn.apply(centre) + shift
        affine = motion @ self.truth.grid.affine
        labels = Image(self.labels, affine) if self.gives_labels else None
        reference = None
        if self.gives_reference:
            clean = ndimage.gaussian_filter(
                self.appearance.brightness["t1"][self.labels], 0.5
            ) * self._bias(rng)
            reference = Image(np.abs(rng.normal(clean, _REFERENCE_NOISE)), affine)
        return with_anatomy(scan, reference, labels, registers=True)[0]

    def _bias(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a receive array's shading (x, y, z), as a factor made of a few long waves.

        The standard deviation of its logarithm is `acquisition.bias`.
        """
        axes = np.ix_(*map(np.arange, self.labels.shape))
        waves = np.zeros(self.labels.shape)
        for _ in range(4):
            steps = _direction(rng) * self.truth.grid.spacing
            along = sum(step * index for step, index in zip(steps, axes, strict=True))
            waves += np.sin(2 * np.pi * (along / _BIAS_WAVELENGTH + rng.random()))
        return np.exp(self.acquisition.bias * waves / np.sqrt(2))


def _direction(rng: np.random.Generator) -> np.ndarray:
    """Draw a random unit vector (3,)."""
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def _blocks(grid: Grid, side: int) -> Grid:
    return grid.in_blocks(np.full(3, side))


def _block_means(array: np.ndarray, side: int) -> np.ndarray:
    return blocks_of(array, np.full(3, side)).mean(-1)


def _filtered(image: np.ndarray, window: float, shape: tuple[int, ...]) -> np.ndarray:
    """Filter a complex image in k-space, and zero fill it to `shape`.

    `window` is the outer share of k-space that is tapered as by Hamming's window.
    """
    for axis, (size, shown) in enumerate(zip(image.shape, shape, strict=True)):
        cycles = np.rint(fft.fftfreq(size) * size).astype(int)
        tapered = (np.abs(2 * cycles / size) - 1 + window).clip(0) / (window or 1)
        spectrum = np.zeros((*np.delete(image.shape, axis), shown), complex)
        spectrum[..., cycles] = fft.fft(np.moveaxis(image, axis, -1), norm="forward")
        spectrum[..., cycles] *= 0.54 + 0.46 * np.cos(np.pi * tapered)
        image = np.moveaxis(fft.ifft(spectrum, norm="forward"), -1, axis)
    return image


def _truncated(signal: np.ndarray, side: int) -> np.ndarray:
    """Reduce a fine image by the factor `side`, by keeping only the centre of its k-space.

    The result is sampled at the centres of blocks of `side` voxels, and rings at each edge.
    """
    for axis, size in enumerate(signal.shape):
        cycles = np.rint(fft.fftfreq(size // side) * (size // side)).astype(int)
        to_centres = np.exp(1j * np.pi * cycles * (side - 1) / size) / side
        kept = np.moveaxis(fft.fft(signal, axis=axis), axis, -1)[..., cycles] * to_centres
        signal = np.moveaxis(fft.ifft(kept), -1, axis)
    return signal
