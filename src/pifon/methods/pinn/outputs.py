"""From the networks' raw outputs to the field and the properties, in the units of `Scales`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from pifon.methods.pinn.networks.any_net import build_net, carry, check_net
from pifon.methods.pinn.networks.sine_net import SineNet
from pifon.methods.pinn.recipe import TUNING, Network
from pifon.methods.pinn.sampling import Batch
from pifon.methods.pinn.scales import Scales
from pifon.physics.jet import Jet

Net = Callable[[Tensor], Tensor]


def starting_nets(
    network: Network, scales: Scales, b1_net: nn.Module | None, ep_net: nn.Module | None
) -> tuple[nn.Module, nn.Module]:
    """Return the B1+ Net and the EP Net. If either is None, build it as `network` describes."""
    dim, signals, properties = len(scales.origin), len(scales.offset), len(scales.start)
    if b1_net is None:
        b1_net = build_net(network.b1, dim, signals, "network.b1")
        if isinstance(b1_net, SineNet):
            b1_net.start_small(TUNING.b1_start, scales.b1_stretch)
    if ep_net is None:
        ep_net = build_net(network.ep, dim, properties, "network.ep")
        if isinstance(ep_net, SineNet):
            ep_net.start_small(TUNING.ep_start, [1.0] * dim)
    check_net(b1_net, dim, signals, "B1+ Net")
    check_net(ep_net, dim, properties, "EP Net")
    return b1_net, ep_net


class Outputs(nn.Module):
    """Converts the networks' outputs into the field and the properties. It has no parameters.

    An output of zero stands for the mean signal and the typical medium. The properties are εr and
    σ/(ωε0), or only σ/(ωε0) for a scan of the phase alone.
    """

    offset: Tensor
    floor: Tensor
    start: Tensor

    def __init__(self, scales: Scales, bounded: bool, channel_order: list[int] | None) -> None:
        """Set the offsets and bounds. `channel_order` lists the channels in the B1+ Net's order."""
        super().__init__()
        self.stretch, self.bounded, self.channel_order = scales.ep_stretch, bounded, channel_order
        offset = torch.tensor(scales.offset) / scales.signal
        vacuum = [1 / scales.permittivity, 0.0]
        floor = torch.tensor([TUNING.least_conductivity] if len(offset) == 1 else vacuum)
        start = torch.tensor(scales.start)
        if bounded:
            above_floor = (start - floor).clamp_min(TUNING.least_start)
            start = torch.expm1(TUNING.bound_sharpness * above_floor).log() / TUNING.bound_sharpness
        constants = {"offset": _reordered(offset, channel_order), "floor": floor, "start": start}
        for name, constant in constants.items():
            self.register_buffer(name, constant, persistent=False)

    def in_net_order(self, batch: Batch) -> Batch:
        """Put the channels of a batch into the B1+ Net's order."""
        if (order := self.channel_order) is None:
            return batch
        values, weights = _reordered(batch.values, order), batch.weights[:, order]
        return batch._replace(values=values, weights=weights)

    def signal(self, b1_net: Net, points: Tensor) -> Tensor:
        """Give the phase, or the real and imaginary part of each channel in the scan's order."""
        order = self.channel_order
        back = order and sorted(range(len(order)), key=order.__getitem__)
        return _reordered(b1_net(points) + self.offset, back)

    def medium(self, ep_net: Net, points: Tensor) -> Tensor:
        """Give the properties (points, outputs) at `points` (points, dim)."""
        return self._bounded(ep_net(points * self.stretch) + self.start)

    def unbounded_jet(self, ep_net: nn.Module, points: Tensor) -> Jet:
        """Give the properties before their bounds, with gradients by the EP Net's own input."""
        _, jet = carry(ep_net, points * self.stretch, len(points), laplacian=False)
        return jet._replace(value=jet.value + self.start)

    def bounded_jet(self, raw: Jet) -> Jet:
        """Turn the result of `unbounded_jet` into the properties and their gradients."""
        slope: Any = self.stretch
        if self.bounded:
            slope = slope * torch.sigmoid(TUNING.bound_sharpness * raw.value)
        return Jet(self._bounded(raw.value), slope * raw.gradient, raw.laplacian)

    def _bounded(self, raw: Tensor) -> Tensor:
        """Keep the properties above their physical lower bounds by a softplus, if `bounded`."""
        return self.floor + softplus(raw, TUNING.bound_sharpness) if self.bounded else raw


def _reordered(parts: Tensor, order: list[int] | None) -> Tensor:
    """Reorder the channels in an array (..., 2 · channels) of real and imaginary parts."""
    return parts if order is None else parts.unflatten(-1, (-1, 2))[..., order, :].flatten(-2)
