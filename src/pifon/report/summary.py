"""What a run tells its user: what it understood, and what it found."""

from typing import Any

from pifon.analysis.tables import parts_of, row_of
from pifon.data.measurement import Maps, Measurement
from pifon.data.terminal import say
from pifon.io.table import with_interval
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.preprocess.estimates.local_fits import Estimates

_MOST_PRINTED = 10  # regions
_SYMBOLS = {"permittivity": "εr", "conductivity": "σ", "b1plus": "|B1+|"}


def describe(measurement: Measurement, estimates: Estimates, variant: str) -> list[tuple[str, str]]:
    """Named facts about the input, for the terminal and the report."""
    grid = measurement.grid
    body = measurement.mask.sum()
    measured = measurement.measured.sum()
    sides = " × ".join(f"{1e3 * side:.4g}" for side in grid.xyz.spacing)
    tesla = measurement.frequency / PROTON_HZ_PER_TESLA
    phase = "transceive, halved" if measurement.transceive else "transmit"
    if measurement.has_channels:
        phase = (
            f"{'relative' if measurement.relative else phase}, of {measurement.channels} channels"
        )
    return [
        ("Grid", " × ".join(map(str, grid.shape))),
        ("Voxel size", f"{sides} mm along x, y, z"),
        ("Frequency", f"{measurement.frequency / 1e6:.8g} MHz ({tesla:.2f} T)"),
        ("Phase", phase + ("; no B1+ map, so σ only" if measurement.magnitude is None else "")),
        *(("Reading", note) for note in measurement.notes),
        ("Voxels", f"{measured:,} measured, {body - measured:,} missing"),
        ("Estimated SNR", f"{estimates.snr:.0f}" if estimates.snr < 1e4 else "above 10,000"),
        ("Variant", variant),
    ]


def summary(metrics: dict[str, Any], published: str | None = None) -> list[tuple[str, str]]:
    """Named facts about the outcome: its errors, beside the paper's; or else its medians."""
    if "pnae" in metrics:
        pnae = metrics["pnae"]
        errors = [
            f"{symbol} {pnae[name]:.2f} %" for name, symbol in _SYMBOLS.items() if name in pnae
        ]
        facts = [("PNAE", ", ".join(errors))] + ([("The paper's", published)] if published else [])
    else:
        median = metrics["median"]
        permittivity = f", εr {median['permittivity']:.3g}" if "permittivity" in median else ""
        facts = [("Median", f"σ {median['conductivity']:.3g} S/m{permittivity}")]
    if misfit := metrics.get("logged", {}).get("val/misfit"):
        facts.append(("Validation", f"val/misfit is {misfit:.4g}"))
    if "common_phase" in metrics:
        facts.append(("Common phase", f"off by {metrics['common_phase']:.3f} rad (RMS)"))
    if metrics["coverage"] < 1:
        facts.append(("Coverage", f"{metrics['coverage']:.1%} of the mask"))
    return [*facts, ("Time", f"{metrics['seconds']:.0f} s")]


def region_facts(maps: Maps) -> list[tuple[str, str]]:
    """Give a line for each region, unless they are many."""
    regions = [part for part in parts_of(maps) if part.kind == "region"]
    facts = []
    for row in map(row_of, regions if len(regions) <= _MOST_PRINTED else ()):
        value, ratio = (
            with_interval(*(row[name + end] for end in ("", "_low", "_high")))
            for name in ("conductivity", "ratio")
        )
        text = "not determined" if row["conductivity"] is None else f"{value} S/m"
        text += f", {ratio} times the other side" if row["ratio"] is not None else ""
        if row["other_side_region"]:
            text += f", which lies in region {row['other_side_region']}"
        facts.append(("Region", f"{row['name']}: {text}"))
    return facts


def print_facts(facts: list[tuple[str, str]], warnings: tuple[str, ...] = ()) -> None:
    for name, fact in [*facts, *(("Warning", warning) for warning in warnings)]:
        say(f"{name + ':':<15}{fact}")
