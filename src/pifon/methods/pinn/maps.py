"""Sampling the trained networks in SI units: at points, or on the voxels of a scan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.methods.pinn.finish import Trained, finished, finished_medium
from pifon.methods.pinn.networks.any_net import carry
from pifon.physics.medium import conductivity_of
from pifon.preprocess.tools.noise import voxel_weights

_CHUNK = 8192  # points that are sampled at a time, which bounds the memory and stays in the cache
_COMPARTMENTS_ONLY = (
    "the networks resolve compartments of some centimetres, but not the tissues of a brain"
)
_MOST_PERMITTIVITY, _SPIKY = 120.0, 0.005  # above that of any tissue; a share of the voxels
_NO_CURVATURE = Remark(
    "implausible-value",
    "The B1+ Net has no second derivatives, as with ReLU activations, so the equation says "
    "nothing of the properties. Use a smooth activation, such as sin, tanh or GELU.",
)


class PointValues(NamedTuple):
    """The networks' values at a set of points. A quantity that they do not model is None."""

    conductivity: np.ndarray  # S/m
    permittivity: np.ndarray | None = None  # relative
    b1plus: np.ndarray | None = None  # complex, in the scan's scale, with any channels last
    phase: np.ndarray | None = None  # rad: the transmit phase, where there is no `b1plus`

    def on_voxels(self, grid: Grid, mask: np.ndarray) -> Maps:
        """Make maps of values that belong to the voxels of `mask`."""
        arrays = {k: scatter(v, mask) for k, v in self._asdict().items() if v is not None}
        return Maps(grid=grid, mask=mask, **arrays)  # type: ignore[arg-type]


@contextmanager
def _evaluating(module: Trained) -> Iterator[None]:
    """Turn off gradients, and layers such as dropout that act only in training."""
    modes = {net: net.training for net in (module.b1_net, module.ep_net)}
    try:
        for net in modes:
            net.eval()
        with torch.no_grad():
            yield
    finally:
        for net, mode in modes.items():
            net.train(mode)


def positions_of(
    points: ArrayLike, affine: list[list[float]] | None, axes: list[int]
) -> np.ndarray:
    """Turn points (n, 3) in m into positions along the `axes` of a grid with this `affine`."""
    if affine is None:
        raise InputError(
            "This checkpoint is too old to know where its scan lay. Load it with "
            "affine=scan.grid.xyz.affine.tolist()."
        )
    points, matrix = np.asarray(points, float), np.array(affine)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"The points must have the shape (n, 3), and not {points.shape}.")
    directions = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    return np.linalg.solve(directions, (points - matrix[:3, 3]).T).T[:, axes]


def values_at(module: Trained, positions: np.ndarray) -> PointValues:
    """Sample the networks at `positions` (points, dim), in m along the training grid's axes."""
    scales, outputs = module.scales, module.outputs
    chunks = torch.from_numpy(scales.points(positions)).to(outputs.offset).split(_CHUNK)
    with _evaluating(module):
        signals = torch.cat([outputs.signal(module.b1_net, chunk) for chunk in chunks])
        media = torch.cat([finished_medium(module, chunk, module.finish) for chunk in chunks])
    signal = scales.signal * signals.cpu().numpy()
    properties = scales.permittivity * media.cpu().numpy()
    conductivity = conductivity_of(-1j * properties[:, -1], scales.frequency)
    if signal.shape[1] == 1:
        return PointValues(conductivity, phase=signal[:, 0])
    fields = signal[:, 0::2] + 1j * signal[:, 1::2]
    b1plus = fields if fields.shape[1] > 1 else fields[:, 0]
    return PointValues(conductivity, properties[:, 0], b1plus)


def _spikes(values: PointValues) -> tuple[Remark, ...]:
    """Warn if the simplified equation has explained the field's kinks by spikes of the medium."""
    if values.permittivity is None:
        return ()
    limit = max(_MOST_PERMITTIVITY, 2 * float(np.median(values.permittivity)))
    if (share := np.mean(values.permittivity > limit)) < _SPIKY:
        return ()
    text = (
        f"The permittivity exceeds {limit:.0f} in {share:.1%} of the body. The simplified equation "
        "lacks the interface term, so it draws spikes where the field kinks, and the layers beside "
        "them are wrong too. Use variant=generalized."
    )
    return (Remark("implausible-value", text),)


def maps_of(module: Trained, measurement: Measurement, has_interfaces: bool) -> Maps:
    """Finish the networks if they model interfaces, and sample them on the measurement's voxels."""
    scan = measurement.in_xyz()
    positions = scan.grid.positions(scan.mask)
    findings: tuple[tuple[str, str], ...] = ()
    with _evaluating(module):
        if scan.has_channels:
            findings = ((Remark("resolution", "Resolution"), _COMPARTMENTS_ONLY),)
        elif has_interfaces:
            module.finish, findings = finished(module, scan)
        some = torch.from_numpy(module.scales.points(positions[:: len(positions) // 64 + 1]))
        field = carry(module.b1_net, some.to(module.outputs.offset), len(some), True)[1]
    weights = voxel_weights(scan)[scan.mask]
    values = values_at(module, positions)
    warnings = () if field.laplacian.any() else (_NO_CURVATURE,)
    maps = replace(
        values.on_voxels(scan.grid, scan.mask),
        weight=None if scan.image is None else scatter(weights / weights.max(), scan.mask),
        findings=findings,
        warnings=warnings + (() if has_interfaces or scan.has_channels else _spikes(values)),
    )
    return maps.moved(measurement.grid, measurement.grid.from_xyz)
