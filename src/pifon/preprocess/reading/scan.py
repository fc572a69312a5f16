"""From a user's files to a `Measurement`."""

from dataclasses import replace

import numpy as np

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.io.frequency import find_frequency
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume
from pifon.preprocess.anatomy.companions import on_grid, with_magnitude
from pifon.preprocess.reading.b1_files import checked_b1_map, placed_b1_map, read_b1_volume
from pifon.preprocess.reading.body import read_body
from pifon.preprocess.reading.channels import (
    channel_fields,
    coherent,
    read_channels,
    weak_channel_warnings,
)
from pifon.preprocess.reading.coils import coil_table, combined, read_coils
from pifon.preprocess.reading.own_images import own_images
from pifon.preprocess.reading.phase import with_phase
from pifon.preprocess.reading.phase_files import PhaseFiles, check_forms, read_phases, screened
from pifon.preprocess.reading.placing import Placer
from pifon.preprocess.reading.protocol import protocol_of
from pifon.preprocess.reading.screening import (
    magnitude_as_phase,
    shows_anatomy,
    with_adaptive_combination_warning,
)

# If less than this share of the voxels with values agree with their neighbours, the air has
# values too, which are noise.
_NOISY = 0.98


def read_scan(options: ScanOptions) -> Measurement:
    """Read the files that the options name into a `Measurement`, with its notes and warnings."""
    check_forms(options)
    if options.labels and options.fractions:
        raise InputError("Give --labels or --fractions, and not both.")
    scan, placer = (_of_channels if options.phase_kind == "relative" else _of_one_field)(options)
    if placer.resampled:
        verb = "are" if len(placer.resampled) > 1 else "is"
        placer.notes.append(f"{', '.join(placer.resampled)} {verb} resampled onto the phase's grid")
    return replace(
        scan,
        notes=tuple(dict.fromkeys([*placer.notes, *scan.notes])),
        warnings=tuple(dict.fromkeys([*placer.warnings, *scan.warnings])),
    )


def _of_channels(options: ScanOptions) -> tuple[Measurement, Placer]:
    """Read a scan of several transmit channels, whose phases are only relative to each other."""
    files = read_channels(options)
    placer = Placer(files.phases[0], options)
    frequency = _frequency(options, [files.phases[0], files.moduli[0]], placer)
    fields = channel_fields(files, options, placer)
    present = np.asarray(np.isfinite(fields).any(-1))
    if not options.mask and (agree := present & coherent(fields)).sum() < _NOISY * present.sum():
        placer.notes.append("with no --mask, the body is where neighbours agree in their channels")
        present = agree
    images = own_images(files, options, placer) if options.image else []
    body = read_body(options, placer, present, images)
    placer.warnings += weak_channel_warnings(fields, body.mask)
    scan = Measurement(
        **vars(body),
        frequency=frequency,
        phase=np.angle(fields),
        magnitude=np.abs(fields),
        relative=True,
    )
    return _with_protocol(scan, files, options), placer


def _of_one_field(options: ScanOptions) -> tuple[Measurement, Placer]:
    """Read a scan of a single transmit field, from one receive coil or from an array."""
    files = read_phases(options)
    placer = Placer(files.phases[0], options)
    table = coil_table(files, options)
    placer.warnings += screened(files, options)
    if options.b1 and not options.phase_kind:
        placer.notes.append("--b1 is the transmit field. Give a scanner's complex image as --phase")
    of_b1 = files.moduli[0] if options.b1 else None
    volume = read_b1_volume(options.b1_map, placer.notes) if options.b1_map else of_b1
    volumes = [files.phases[0], volume] if volume and not of_b1 else [files.phases[0]]
    frequency = _frequency(options, volumes, placer)
    b1_map = placed_b1_map(volume, placer) if volume else None
    images = own_images(files, options, placer)
    if table is None:
        present = np.all([np.isfinite(each.array) for each in files.phases], 0)
    else:
        coils = read_coils(files, images, table, options)
        files, options, images = coils.files, coils.options, coils.best_images
        present = np.all([image > 0 for image in images], 0)
    if b1_map is not None:
        present &= np.isfinite(on_grid(b1_map, placer.grid, order=0))

    body = read_body(options, placer, present, images)
    if table is None:
        placer.warnings += magnitude_as_phase(files, body, options)
    else:
        files, images, body = combined(coils, body)
    scan = with_phase(body, present, frequency, files, images, options)
    if table is None:
        scan = with_adaptive_combination_warning(scan, files.phases[0].sidecar)
    if volume and b1_map:
        scan = with_magnitude(scan, checked_b1_map(b1_map, volume, scan.mask, placer))
        if shows_anatomy(scan, volume.sidecar):
            mend = "--phase, which halves its phase" if options.b1 else "--image or --reference"
            text = (
                f"{volume.address} looks like an anatomical image, and not like a B1+ map. Used "
                "as a B1+ map, it makes the conductivity and the permittivity wrong. If it is an "
                f"image, give it as {mend}."
            )
            placer.warnings.append(Remark("wrong-kind-of-image", text))
    return _with_protocol(scan, files, options), placer


def _with_protocol(scan: Measurement, files: PhaseFiles, options: ScanOptions) -> Measurement:
    return replace(scan, protocol=protocol_of(files.phases, options) | dict(scan.protocol))


def _frequency(options: ScanOptions, volumes: list[Volume], placer: Placer) -> float:
    frequency, warnings = find_frequency(options.frequency, options.field_strength, volumes)
    placer.warnings += warnings
    return frequency
