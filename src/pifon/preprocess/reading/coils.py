"""From the files of a receive array's coils to the files of one virtual coil."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError, listed
from pifon.data.measurement import AnyBody
from pifon.io.kinds import coil_of
from pifon.io.options import ScanOptions
from pifon.preprocess.phase.units import find_turn, turn_of_wraps
from pifon.preprocess.phase.virtual_coil import coil_warnings, flat_weights, whitened
from pifon.preprocess.reading.phase_files import PhaseFiles
from pifon.preprocess.tools.unwrap import TURN


class Coils(NamedTuple):
    """The images of a receive array. Here, an "echo" may also be a phase cycle or a repeat."""

    signals: np.ndarray  # (echoes, x, y, z, coils), whitened
    files: PhaseFiles  # the first coil's, for their headers and sidecars
    options: ScanOptions  # with one echo time or phase increment for each echo

    @property
    def best_images(self) -> list[np.ndarray]:
        """Each echo's root sum of squares, which has the highest SNR."""
        return [np.linalg.norm(each, axis=-1) for each in self.signals]


def coil_table(files: PhaseFiles, options: ScanOptions) -> np.ndarray | None:
    """Arrange the phases' indices as (echoes, coils). Give None if all come from one coil."""
    phases = files.phases
    names = [coil_of(volume.sidecar) for volume in phases]
    if len(set(names)) == 1 and not options.combine_coils:
        return None
    given = options.phase_increments or options.echo_times or []
    times = given if len(given) == len(phases) else [v.sidecar.EchoTime for v in phases]
    by_file = _grouped([volume.address for volume in phases])
    if len(set(names)) > 1:
        by_coil = [sorted(own, key=lambda n: times[n] or 0) for own in _grouped(names)]
        table = _as_table(by_coil if len(given) == len(phases) or not given else _grouped(names)).T
    elif len(set(times)) > 1:
        table = _as_table(_grouped(times))
    elif len(by_file) == len(phases):
        table = np.arange(len(phases))[None]
    else:
        table = _as_table(by_file)
        table = table.T if len(given) == table.shape[1] != len(table) else table
    if table.shape[1] < 2:
        raise InputError(
            f"{phases[0].address} has one coil, and --combine-coils needs several. Give a file "
            "for each coil, or the coils along a fourth axis."
        )
    if given and len(given) not in (len(table), table.size):
        raise InputError(
            f"{len(given)} echo times or phase increments do not tell which of the {table.size} "
            "images belong together. Give one for each image, or one 4D file for each echo."
        )
    return table


def _grouped(keys: Sequence[Hashable | list[float]]) -> list[list[int]]:
    """Group the indices of equal keys, in the order in which the keys first appear."""
    groups = defaultdict(list)
    for number, key in enumerate(keys):
        groups[str(key)].append(number)
    return list(groups.values())


def _as_table(groups: list[list[int]]) -> np.ndarray:
    if len(counts := sorted({len(group) for group in groups})) > 1:
        raise InputError(
            "Every coil needs the same echoes, but the files form groups of "
            f"{listed(counts)} images. Check that none is missing."
        )
    return np.array(groups)


def read_coils(
    files: PhaseFiles, images: list[np.ndarray], table: np.ndarray, options: ScanOptions
) -> Coils:
    """Join each coil's phase and its magnitude `images`, as `coil_table` has arranged them."""
    if not images or images[0] is images[1]:
        raise InputError(
            f"The {table.shape[1]} receive coils can be combined only with each coil's magnitude "
            "image. Give those as --image, in the order of the phases."
        )
    radians = 1.0 if files.in_radians else TURN / _turn_of(files, options)
    signals = np.empty((len(table), *images[0].shape, table.shape[1]), np.complex64)
    for (echo, coil), number in np.ndenumerate(table):
        phase = (radians * files.phases[number].array).astype("f4").reshape(images[0].shape)
        signals[echo, ..., coil] = np.nan_to_num(images[number].astype("f4") * np.exp(1j * phase))
    is_alive = signals[0].any(tuple(range(signals.ndim - 2)))
    if is_alive.sum() < 2:
        raise InputError(f"Only {is_alive.sum()} of the {len(is_alive)} receive coils has signal.")
    per_echo = {
        name: [values[n] for n in table[:, 0]]
        for name in ("echo_times", "phase_increments")
        if len(values := getattr(options, name) or ()) == table.size
    }
    # The arrays are dropped, since those of 64 coils take gigabytes.
    first = [replace(files.phases[n], array=np.zeros(())) for n in table[:, 0]]
    return Coils(
        whitened(signals if is_alive.all() else signals[..., is_alive]),
        PhaseFiles(first, [], True),
        options.model_copy(update=per_echo),
    )


def _turn_of(files: PhaseFiles, options: ScanOptions) -> float:
    """Find the stored value of 2π, which all coils share, from any coil's phase that wraps."""
    found = ((volume, np.isfinite(volume.array)) for volume in files.phases)
    wraps = next(filter(None, (turn_of_wraps(v.array, known) for v, known in found)), None)
    first = files.phases[0]
    return find_turn(first, np.isfinite(first.array), wraps, options, lambda _: np.nan).size


def combined(coils: Coils, body: AnyBody) -> tuple[PhaseFiles, list[np.ndarray], AnyBody]:
    """Sum the coils with one set of weights. Give the sum's phases, its images, and the body."""
    sums, body = virtual_images(coils.signals, body)
    phases = [
        replace(volume, array=np.angle(each).astype(float))
        for volume, each in zip(coils.files.phases, sums, strict=True)
    ]
    return PhaseFiles(phases, [], True), list(np.abs(sums)), body


def virtual_images(signals: np.ndarray, body: AnyBody) -> tuple[np.ndarray, AnyBody]:
    """Sum the coils into a virtual coil.

    Args:
        signals: The whitened complex images, (echoes, x, y, z, coils).
        body: The body, over whose mask the sum is made as flat as possible.

    Returns:
        The virtual coil's complex images (echoes, x, y, z), and the body with any warnings and with
        the virtual coil's SNR relative to the root sum of squares.
    """
    sums = signals @ flat_weights(signals, body.mask)
    # Smoothed, so that a voxel's own noise does not choose its weight.
    own = ndimage.uniform_filter(np.sum(np.abs(sums) ** 2, 0, float), 3)
    best = ndimage.uniform_filter(np.sum([_power(each) for each in signals], 0, float), 3)
    magnitude, count = np.sqrt(own.clip(1e-20) / best.clip(1e-20)), signals.shape[-1]
    protocol = {**body.protocol, "combination": "virtual coil", "coils": count}
    body = replace(body, virtual_coil=magnitude, protocol=protocol)
    body = replace(body, warnings=(*body.warnings, *coil_warnings(body, signals[0], sums[0])))
    share = np.median(magnitude[body.mask])
    return sums, body.noting(
        f"{count} receive coils are combined, with {share:.0%} of the best SNR"
    )


def _power(image: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(np.abs(image) ** 2, -1))
