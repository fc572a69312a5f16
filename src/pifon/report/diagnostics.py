"""Signs that a map may be plausible and wrong, each with its likely cause."""

import numpy as np

from pifon.analysis.tables import PROPERTIES, parts_of
from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import along_channels
from pifon.methods.base import Method
from pifon.physics.medium import HIGH_FIELD, conductivity_of
from pifon.preprocess.estimates.acquired import unfiltered
from pifon.preprocess.estimates.local_fits import Estimates, estimate, independent_channels
from pifon.preprocess.phase.faults import noisy_share
from pifon.preprocess.tools.noise import voxel_weights
from pifon.report.metrics import as_fitted, medians

_FEWEST_SLICES = 5
_MOST = 1200  # labels or regions: the largest atlases have about 1,050
_FEWEST_CHANNELS, _ENOUGH_CHANNELS = 2, 4
_MOSTLY, _THROUGHOUT = 0.75, 0.8  # of the patches
_NOISY = 0.05  # of the voxels
_LOSSY = 0.05  # of |εc|: a smaller loss has no sign to speak of
_SIZEABLE = 0.01  # of the body: a smaller tissue is flagged in the table alone
_MOST_MISFIT = 2.0  # times the noise
# Medians beyond these are far outside soft tissue's range at any field strength.
_CONDUCTIVITY = 0.04, 3.5  # S/m
_PERMITTIVITY = 5.0, 200.0


def check_labels(measurement: Measurement) -> None:
    """Refuse more labels or regions than the report can tabulate."""
    drawn = {
        "labels": measurement.labels,
        "regions": measurement.regions,
        "parcels": measurement.atlas,
    }
    for name, numbers in drawn.items():
        count = 0 if numbers is None else np.count_nonzero(np.unique(numbers[measurement.mask]))
        if count > _MOST:
            raise InputError(
                f"There are {count:,} {name}, and at most {_MOST:,} can be tabulated. Merge them, "
                "or if they are an image, give it as --reference."
            )


def check_sign(measurement: Measurement, estimates: Estimates) -> None:
    """Refuse a phase that curves the wrong way: the methods' bounds would hide it in their maps."""
    if estimates.negative <= _MOSTLY or estimates.eps_c.imag <= _LOSSY * abs(estimates.eps_c):
        return
    conductivity = -conductivity_of(estimates.eps_c, measurement.frequency)
    if measurement.transceive and conductivity < _CONDUCTIVITY[0]:
        return  # a flat phase has no sign, and gets a warning of its own
    # Conjugated, any such phase would give a positive map. So that is advised only on good grounds.
    if not measurement.has_channels and noisy_share(2 * measurement.in_xyz().phase) > _NOISY:
        cause = "Much of the body is only noise. Give a --mask, or the scan's --image."
    elif "single-echo" in measurement.warning_codes:
        cause = "A single gradient echo holds B0. Give all the echoes."
    elif measurement.relative:
        cause = "If the phases' sign is opposite to exp(+iωt), add --conjugate, or drop it."
    elif estimates.negative < _THROUGHOUT or not conductivity < _CONDUCTIVITY[1]:
        cause = "Nor would its opposite be tissue's. It may be a B0 map, or in another unit."
    else:
        cause = (
            "If this is the phase of a spin echo or of balanced SSFP, and no B0 map, its sign "
            "convention is opposite to exp(+iωt): add --conjugate, or drop it if it is given."
        )
    raise InputError(f"The conductivity comes out negative. {cause}")


def before(measurement: Measurement, truth: Maps | None = None) -> tuple[str, ...]:
    """Warn of too few slices or too high a field, before the reconstruction starts."""
    warnings = []
    slices = min(np.ptp(index) + 1 for index in np.nonzero(np.atleast_3d(measurement.measured)))
    if slices == 1 and (truth is None or len(truth.grid.shape) == 3):  # else 2D is exact
        warnings.append(
            Remark(
                "few-slices",
                "This is a single slice, so the reconstruction is 2D: the missing ∂²/∂z² is "
                "taken as zero. Unless the field is uniform across the slice, the properties "
                "come out too low.",
            )
        )
    elif 1 < slices < _FEWEST_SLICES:
        warnings.append(
            Remark(
                "few-slices",
                f"{slices} slices hardly determine ∂²/∂z², so the maps may be far off. Acquire "
                f"at least {_FEWEST_SLICES}.",
            )
        )
    if measurement.transceive and measurement.frequency > HIGH_FIELD:
        warnings.append(
            Remark(
                "high-field",
                "Above 3 T the transceive assumption fails: the transmit phase is not half the "
                "transceive phase, and the maps are biased. Several transmit channels need no such "
                "assumption: see --phase-kind relative.",
            )
        )
    if measurement.magnitude is None and measurement.frequency > HIGH_FIELD:
        warnings.append(
            Remark("high-field", "Above 3 T the phase alone overestimates σ. Give --b1-map too.")
        )
    return tuple(warnings)


def of_unused(measurement: Measurement, method: Method) -> tuple[str, ...]:
    """Warn of each input that the method does not fit."""
    inputs = {
        "the anatomical image (--reference)": measurement.reference,
        "the fat fraction": measurement.fat_fraction,
        "the outlines (--regions), which are only tabulated": measurement.regions,
    }
    warnings = [
        Remark(
            "input-unused",
            f"variant={method.name} makes its map without {name}. Only variant=solved uses that "
            "input.",
        )
        for name, given in inputs.items()
        if given is not None and not method.uses_reference
    ]
    if measurement.slices is not None and not method.fits_slice_offsets:
        text = (
            "The slices have phase offsets. Their steps are removed, but their smooth part "
            "distorts σ along the stack. Only variant=solved fits that."
        )
        warnings.append(Remark("slice-offsets", text))
    return tuple(warnings)


def of_flat_phase(measurement: Measurement, estimates: Estimates) -> tuple[str, ...]:
    """Warn of a scanner's phase that lacks the curvature which any tissue gives it."""
    conductivity = conductivity_of(estimates.eps_c, measurement.frequency)
    if not measurement.transceive or abs(conductivity) > _CONDUCTIVITY[0]:
        return ()
    text = (
        f"The phase is nearly flat, and its curvature suggests {abs(conductivity):.2f} S/m. Unless "
        "the body is oil or pure water, the scanner has probably high-pass filtered it, as for "
        "SWI. The map then means nothing: export the unfiltered phase."
    )
    return (Remark("flat-phase", text),)


def of_channels(measurement: Measurement, estimates: Estimates) -> tuple[str, ...]:
    """Refuse, or warn of, too few channels to fix their common phase. See docs/channels.md."""
    if not measurement.relative:
        return ()
    count = independent_channels(measurement, estimates)
    problem = f"Of the {measurement.channels} channels, {count} are independent above the noise."
    if count < _FEWEST_CHANNELS:
        raise InputError(f"{problem} It takes {_FEWEST_CHANNELS} to fix their common phase.")
    if count < _ENOUGH_CHANNELS:
        return (
            Remark(
                "few-channels",
                f"{problem} Fewer than {_ENOUGH_CHANNELS} may leave the conductivity far off.",
            ),
        )
    return ()


def after(
    measurement: Measurement, estimates: Estimates, maps: Maps, truth: Maps | None = None
) -> tuple[str, ...]:
    """Warn of maps that are unlike tissue, or of a field that misses the measurement.

    A phantom whose `truth` is itself unlike tissue gets no warning of that.
    """
    warnings = _of_undetermined(maps)
    median = medians(maps)
    true = medians(truth) if truth else {}

    def is_odd(name: str, low: float, high: float) -> bool:
        return not low < median[name] < high and low < true.get(name, (low + high) / 2) < high

    conductivity = median["conductivity"]
    if is_odd("conductivity", *_CONDUCTIVITY):
        cause = (
            "the phase is in degrees or a scanner's unit, or the voxel size or frequency too small"
            if conductivity > 1
            else "the voxel size or frequency is too large, the phase's unit or sign is wrong, or "
            "the mask takes in air"
        )
        warnings.append(
            Remark(
                "implausible-value",
                f"The median conductivity, {conductivity:.3g} S/m, is far outside tissue's range. "
                f"Unless the body is not tissue, it is likely that {cause}.",
            )
        )
    if maps.permittivity is not None:
        permittivity = median["permittivity"]
        if is_odd("permittivity", *_PERMITTIVITY):
            warnings.append(
                Remark(
                    "implausible-value",
                    f"The median permittivity, {permittivity:.3g}, is far outside tissue's range. "
                    "Unless the body is not tissue, it is likely that --b1-map is a magnitude "
                    "image and not a B1+ map, or that the voxel size or frequency is wrong.",
                )
            )
    if (ratio := _misfit_over_noise(measurement, estimates, maps)) > _MOST_MISFIT:
        warnings.append(
            Remark(
                "misfit",
                f"The fitted field misses the measurement by {ratio:.1f} times the noise. The run "
                "is too short, the mask takes in noise, or the phase holds more than the RF "
                "field's. The report's residuals show where.",
            )
        )
    return tuple(warnings)


def _of_undetermined(maps: Maps) -> list[Remark]:
    """Warn of sizeable tissues whose value the map shows, although the data leave it open."""
    tissues = [part for part in parts_of(maps) if part.kind == "tissue" and part.number]
    sizeable = [t for t in tissues if t.fitted.get("voxels", 0) > _SIZEABLE * maps.mask.sum()]
    warnings = []
    for name in PROPERTIES:
        if names := [t.name for t in sizeable if not t.fitted.get(f"{name}_determined", True)]:
            text = (
                f"The data do not determine the {name} of: {', '.join(names)}. The 95 % interval "
                "is too wide, so the tables leave that value out. Do not read it from the map."
            )
            warnings.append(Remark("undetermined", text))
    return warnings


def _misfit_over_noise(measurement: Measurement, estimates: Estimates, maps: Maps) -> float:
    """Give the RMS difference of the fitted and the measured field, over the noise."""
    # Behind a broad window the noise is smooth, and seems far smaller than it is. So it is taken
    # from the scan with that window undone, which is also what some methods fit.
    sharp = unfiltered(measurement)
    noise = (estimates if sharp is measurement else estimate(sharp)).working_noise
    return min(_misfit(each, maps) for each in {measurement, sharp}) / noise


def _misfit(measurement: Measurement, maps: Maps) -> float:
    """Give the weighted RMS difference of the fitted and the measured field, in its own unit."""
    fitted = maps.phase if maps.b1plus is None else maps.b1plus
    if fitted is None:
        return 0.0
    squares = np.abs(fitted - as_fitted(measurement, maps)) ** 2
    squares /= 2 if np.iscomplexobj(fitted) else 1
    if measurement.original("magnitude") is not None:  # interpolated, it has no noise of its own
        squares = np.abs(fitted - np.abs(fitted) * np.exp(1j * measurement.phase)) ** 2
    weights = voxel_weights(measurement) if maps.weight is None else np.nan_to_num(maps.weight)
    weights = np.broadcast_to(along_channels(weights, squares), squares.shape)
    counted = np.isfinite(squares) & (weights > 0)
    return float(np.sqrt(np.average(squares[counted], weights=weights[counted])))
