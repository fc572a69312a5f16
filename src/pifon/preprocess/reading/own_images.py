"""The magnitude images of the phase's own acquisition."""

from collections import Counter, defaultdict

import numpy as np

from pifon.data.errors import InputError
from pifon.data.remarks import Remark
from pifon.data.voxels import nearest_index
from pifon.io.geometry import index_map
from pifon.io.images import read_images
from pifon.io.kinds import coil_of, kind_of
from pifon.io.options import ScanOptions
from pifon.io.sidecar import image_beside
from pifon.io.volume import Volume, read_stack, split_address, with_stack_times
from pifon.preprocess.anatomy.companions import on_grid
from pifon.preprocess.reading.phase_files import PhaseFiles
from pifon.preprocess.reading.placing import Placer
from pifon.preprocess.tools.gaps import without_gaps


def own_images(files: PhaseFiles, options: ScanOptions, placer: Placer) -> list[np.ndarray]:
    """Read the magnitude images onto the phase's grid: one image for each phase, or none at all."""
    if options.image == ["none"]:
        return []
    if options.image:
        given = [v for a in options.image for v in read_images(a, "magnitude image", "unknown")]
        return _matched(given, files.phases, placer)
    try:
        return _matched(_beside(files, options, placer), files.phases, placer)
    except InputError as error:
        placer.warnings.append(
            Remark("image-unused", f"The magnitude image beside the phase is not used: {error}")
        )
        return []


def _beside(files: PhaseFiles, options: ScanOptions, placer: Placer) -> list[Volume]:
    """Find the magnitude images that came with the phases, or that lie beside their files."""
    if options.b1 or files.moduli:
        return [] if options.b1 else files.moduli
    found = [image_beside(path) for path in dict.fromkeys(v.path for v in files.phases)]
    others = (*(options.b1_map or ()), options.mask, options.labels)
    taken = {split_address(address)[0].resolve() for address in others if address}
    if any(path is None or path.resolve() in taken for path in found):
        return []
    volumes = [volume for path in found for volume in read_stack(str(path))]
    if any(index_map(volume, placer.main) is not None for volume in volumes):
        raise InputError(f"{found[0]} is on another grid.")
    names = ", ".join(map(str, found))
    placer.notes.append(f"the magnitude image is taken from {names}; --image none leaves it out")
    return volumes


def _matched(volumes: list[Volume], phases: list[Volume], placer: Placer) -> list[np.ndarray]:
    """Check the magnitude images, resample them, and put them in the order of the phases."""
    if len(volumes) not in (0, 1, len(phases)):
        raise InputError(f"--image needs one image, or one for each of the {len(phases)} phases.")
    alike = defaultdict(list)
    for volume in with_stack_times(volumes):
        alike[_echo_and_coil(volume)].append(volume)
    if {key: len(each) for key, each in alike.items()} == Counter(map(_echo_and_coil, phases)):
        volumes = [alike[_echo_and_coil(phase)].pop(0) for phase in phases]
    images = []
    for volume in volumes:
        values = np.abs(volume.array) if np.iscomplexobj(volume.array) else volume.array
        if np.sum(values < 0) > 0.1 * values.size or not np.any(values > 0):
            raise InputError(
                f"{volume.address} is empty or often negative, so it cannot be a magnitude image."
            )
        if (kind := kind_of(volume.sidecar)).part == "phase" and volume.path != placer.main.path:
            placer.warnings.append(
                Remark(
                    "wrong-kind-of-image",
                    f"{volume.address} is taken as the magnitude image, but is {kind}.",
                )
            )
        on_phase = on_grid(placer.placed(volume, values), placer.grid, 1)
        images.append(_with_gaps_filled(on_phase))
    return images * len(phases) if len(images) == 1 else images


def _echo_and_coil(volume: Volume) -> tuple[str, str]:
    return str(volume.sidecar.EchoTime), coil_of(volume.sidecar)


def _with_gaps_filled(image: np.ndarray) -> np.ndarray:
    """Give a NaN among known voxels its neighbour's value. Elsewhere, NaN stands for no signal."""
    known = np.isfinite(image)
    if known.all() or not known.any():
        return np.nan_to_num(image, posinf=0)
    return np.where(without_gaps(known), image[nearest_index(known)], 0)
