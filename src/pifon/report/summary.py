"""What a run tells its user: what it understood, and what it found."""

from collections import Counter
from typing import Any

from pifon.analysis.tables import parts_of, row_of
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.remarks import code_of
from pifon.data.terminal import say
from pifon.io.table import with_interval
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.preprocess.estimates.local_fits import Estimates

Facts = list[tuple[str, str]]  # each is a title and its text
_MOST_PRINTED = 10  # regions
_PRINTED_FINDINGS = {"guides", "no-guides", "anatomy", "compartment", "block", "finish", "other"}
_SYMBOLS = {"permittivity": "εr", "conductivity": "σ", "b1plus": "|B1+|"}


def describe(measurement: Measurement, estimates: Estimates, variant: str) -> Facts:
    """List what the run has understood of its input, for the terminal and the report."""
    grid, measured = measurement.grid, measurement.measured.sum()
    shape = " × ".join(map(str, grid.shape))
    sides = " × ".join(f"{1e3 * side:.4g}" for side in grid.xyz.spacing)
    tesla = measurement.frequency / PROTON_HZ_PER_TESLA
    field = f"{measurement.frequency / 1e6:.8g} MHz ({tesla:.2f} T)"
    kind = "half the transceive phase" if measurement.transceive else "the transmit phase"
    if measurement.has_channels:
        kind = "relative" if measurement.relative else "transmit"
        kind += f", of {measurement.channels} channels"
    snr = f"{estimates.snr:.0f}" if estimates.snr < 1e4 else "above 10,000"
    voxels = f"{measured:,} measured voxels, {measurement.mask.sum() - measured:,} missing"
    lacking = "; no B1+ map, so σ only" if measurement.magnitude is None else ""
    return [
        ("Scan", f"{shape} voxels of {sides} mm, at {field}"),
        ("Phase", f"{kind}; {voxels}; SNR {snr}{lacking}"),
        *(("Reading", note) for note in measurement.notes),
        ("Variant", variant),
    ]


def briefly(facts: Facts, most: int) -> Facts:
    """Join the last lines of the commonest title, so that there are at most `most` lines."""
    if len(facts) <= most:
        return facts
    title = Counter(name.split()[0] for name, _ in facts).most_common(1)[0][0]
    alike = [n for n, (name, _) in enumerate(facts) if name.split()[0] == title]
    joined = alike[-min(len(facts) - most + 1, len(alike)) :]
    line = title, "; ".join(facts[n][1] for n in joined)
    return [line if n == joined[0] else fact for n, fact in enumerate(facts) if n not in joined[1:]]


def outcome_facts(maps: Maps) -> Facts:
    """List the findings and the regions' values that the terminal shows. The report has all."""
    findings = [each for each in maps.findings if code_of(each[0]) in _PRINTED_FINDINGS]
    return [*findings, *region_facts(maps)]


def summary(metrics: dict[str, Any], published: str | None = None) -> Facts:
    """List the maps' errors beside the paper's, or their medians if there is no truth."""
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


def region_facts(maps: Maps) -> Facts:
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


def print_facts(facts: Facts, warnings: tuple[str, ...] = ()) -> None:
    """Print each fact and each warning on a line of its own."""
    for name, fact in [*facts, *(("Warning", warning) for warning in warnings)]:
        say(f"{name + ':':<15}{fact}")
