"""The LightningModule: the two networks, and the loss that ties them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import softplus

from pifon.data.errors import ConvergenceError
from pifon.data.grid import Grid
from pifon.data.measurement import Maps, Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.io.checkpoint import load_checkpoint
from pifon.methods.pinn.edges import sharpened
from pifon.methods.pinn.finish import Finish, finished
from pifon.methods.pinn.networks.sine_net import SineNet
from pifon.methods.pinn.recipe import (
    BALANCES,
    CHANNELS,
    TUNING,
    Network,
    Scales,
    Schedule,
    balance_at,
)
from pifon.methods.pinn.sampling import Batch
from pifon.methods.pinn.soap import Soap
from pifon.physics import residuals
from pifon.physics.bore import coupling_matrix
from pifon.physics.jet import Jet
from pifon.physics.medium import conductivity_of
from pifon.preprocess.noise import voxel_weights

_CHUNK = 8192  # points that are sampled at a time, which bounds the memory and stays in the cache
_COMPARTMENTS_ONLY = "compartments of some centimetres. A brain's tissues are beyond the networks"


class PifonModule(LightningModule):
    """Fits each channel's B1+ with εr and σ, or the phase alone with σ, in the units of `Scales`.

    `pifon.prepare` makes one. But for `residual`, the arguments are plain values, so that a
    checkpoint loads with `weights_only=True`.
    """

    offset: Tensor
    floor: Tensor
    start: Tensor
    coupling: Tensor

    def __init__(
        self,
        equation: str,
        network: dict[str, Any],
        schedule: dict[str, Any],
        scales: dict[str, Any],
        bore: list[float],
        axes: list[int],
        residual: residuals.Residual | None = None,
        relative: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="residual", logger=False)
        self.network = Network(**network)
        self.schedule = Schedule(**schedule)
        self.scales = Scales(**scales)
        self.phase_only = len(self.scales.offset) == 1
        built_in = residuals.OF_PHASE if self.phase_only else residuals.OF_FIELD
        self.equation = residual or built_in[equation]
        self.is_built_in = self.equation is built_in[equation]
        self.relative = relative
        self.channels = max(1, len(self.scales.offset) // 2)
        self.has_interfaces = equation == "generalized" and len(self.scales.offset) == 2
        self.boldness = self.scales.boldness if self.has_interfaces else 1.0
        self.balance = CHANNELS.balance if self.channels > 1 else BALANCES[equation]
        if self.has_interfaces:
            self.balance = balance_at(self.boldness, len(axes))
        self.finish = Finish()
        self.residual_weight, self.variation_weight = self.scales.weights(
            self.schedule, self.balance
        )
        self.history: list[dict[str, float]] = []

        self.b1_net = SineNet(len(axes), len(self.scales.offset), **network["b1"])
        self.ep_net = SineNet(len(axes), len(self.scales.start), **network["ep"])
        with torch.no_grad():
            self.b1_net.layers[-1].mul_(TUNING.b1_start)
            self.ep_net.layers[-1].mul_(TUNING.ep_start)
            if self.b1_net.features is not None:
                self.b1_net.features[:, :-1] *= torch.tensor(self.scales.b1_stretch)

        vacuum = [1 / self.scales.permittivity, 0.0]
        floor = torch.tensor([TUNING.least_conductivity] if self.phase_only else vacuum)
        start = torch.tensor(self.scales.start)
        if self.network.bounded:
            above_floor = (start - floor).clamp_min(TUNING.least_start)
            start = torch.expm1(TUNING.bound_sharpness * above_floor).log() / TUNING.bound_sharpness
        coupling = torch.tensor(coupling_matrix(np.array(bore), axes), dtype=torch.complex64)
        constants = {
            "offset": torch.tensor(self.scales.offset) / self.scales.signal,
            "floor": floor,
            "start": start,
            "coupling": torch.view_as_real(coupling),  # DDP cannot always share complex buffers
        }
        for name, constant in constants.items():
            self.register_buffer(name, constant, persistent=False)

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The signal and the properties (points, outputs) at `points` (points, dim)."""
        return self.b1_net(points) + self.offset, self.medium(points, self.finish)

    def medium(self, points: Tensor, finish: Finish) -> Tensor:
        """The properties, as that `finish` leaves them."""
        if self.network.sharpen and finish.sharpness:
            smooth = self.properties(self._unbounded(points))
            own = partial(self.output_of, self.ep_net)
            sharp = sharpened(own, smooth, points, self.scales.widest_edge)
            medium = torch.lerp(smooth.value, sharp, finish.sharpness)
        else:
            medium = self.output_of(self.ep_net, points)
        if finish.net is None:
            return medium
        return torch.lerp(medium, self.output_of(finish.net.to(points), points), finish.share)

    def output_of(self, ep_net: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return self._bounded(ep_net(points * self.scales.ep_stretch) + self.start)

    def _bounded(self, raw: Tensor) -> Tensor:
        return self.floor + softplus(raw, TUNING.bound_sharpness) if self.network.bounded else raw

    def _unbounded(self, points: Tensor) -> Jet:
        _, jet = self.ep_net.carry(points * self.scales.ep_stretch, len(points), laplacian=False)
        return jet._replace(value=jet.value + self.start)

    def properties(self, raw: Jet) -> Jet:
        """εr and σ/(ωε0), or the second alone, with their gradients."""
        slope: Any = self.scales.ep_stretch
        if self.network.bounded:
            slope = slope * torch.sigmoid(TUNING.bound_sharpness * raw.value)
        return Jet(self._bounded(raw.value), slope * raw.gradient, raw.laplacian)

    def residual(self, signal: Jet, properties: Jet) -> Tensor:
        """The equation's residual (points, outputs), given the B1+ Net's output."""
        k_squared = self.scales.k_squared
        coupling = torch.view_as_complex(self.coupling)
        if self.phase_only:
            return self.equation(signal, properties, k_squared / self.scales.signal, coupling)
        field = signal._replace(value=signal.value + self.offset)
        # To the equation, each channel at each point is a point of its own.
        b1 = Jet(*(_complex(part) for part in field))
        if self.channels > 1:
            properties = Jet(*(part.tile(self.channels) for part in properties))
        eps_c = Jet(*(_complex(part).conj() for part in properties))
        residual = self.equation(b1, eps_c, k_squared, coupling).resolve_conj()
        return torch.view_as_real(residual).view_as(signal.value)

    def errors(self, fitted: Tensor, batch: Batch, step: int) -> Tensor:
        """Fitted minus measured, in the parts of the signal that are measured."""
        values = batch.values
        if self.relative and step >= CHANNELS.common_phase_held * self.schedule.steps:
            # The data take the common phase that suits the fit, so only the equation sets it.
            field, data = (
                torch.view_as_complex((each + self.offset).view(len(values), -1, 2))
                for each in (fitted.detach(), values)
            )
            turn = (batch.weights * field * data.conj()).sum(1, keepdim=True).sgn()
            values = torch.view_as_real(turn * data).flatten(1) - self.offset
        errors = fitted - values
        if batch.directions is None:
            return errors
        return (errors * batch.directions).sum(1, keepdim=True)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The named losses, before their weights. The field's are means over the channels."""
        measured = len(batch.values)
        fitted, signal = self.b1_net.carry(batch.points, len(batch.points) - measured, True)
        raw = self._unbounded(batch.points[measured:])
        properties = self.properties(raw)

        squares = self.errors(fitted, batch, self.global_step).square()
        misfit = (batch.weights * squares.view(*batch.weights.shape, -1).sum(2)).mean()
        residual = self.residual(signal, properties).square().sum(1)
        residual = residual / (self.channels * self.scales.amplitude**2)
        if self.channels > 1:  # an array's fields are far stronger near its loops
            strength = (signal.value.detach() + self.offset).square().sum(1)
            residual = residual * (strength.mean() / strength)
        slopes = properties.gradient.square().sum((0, 2))  # squared
        variation = (slopes + TUNING.variation_rounding**2).sqrt()
        if self.schedule.variation_corner and self.boldness:
            corner: Any = self.schedule.variation_corner / self.boldness
            variation = corner * torch.log1p(variation / corner)
        if relief := self.boldness**2 * self.schedule.relief(self.global_step):
            # Neither equation holds across an edge, and its error would bias the plateaus beside.
            excess = 1 + relief / self.balance.edge_slope**2 * slopes.detach()
            excess = excess.clamp(max=self.balance.most_relief)
            residual = residual / excess
            variation = variation / excess**self.balance.variation_relief
        if corner := self.schedule.residual_corner:
            # Linear beyond the corner, which lets the field kink at an interface.
            residual = 2 * corner * ((residual + corner**2).sqrt() - corner)
        if self.network.bounded:
            # Far below a bound the softplus is flat. A property that sank there could not return.
            variation = variation + (raw.value + TUNING.deepest).clamp(max=0).square().sum(1)
        return {"misfit": misfit, "residual": residual.mean(), "variation": variation.mean()}

    def total(self, losses: dict[str, Tensor], step: int) -> Tensor:
        physics = float(self.schedule.has_physics(step))
        easing = self.schedule.easing(step) ** self.balance.easing
        return (
            losses["misfit"]
            + physics * self.residual_weight * losses["residual"]
            + physics * self.variation_weight * easing * losses["variation"]
        )

    def training_step(self, batch: Batch, index: int) -> Tensor:
        step = self.global_step
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.rate(step)
        every = self.trainer.log_every_n_steps or self.schedule.steps  # type: ignore[attr-defined]
        is_logged = step % every == 0 or step == self.schedule.steps - 1
        if not (is_logged or self.schedule.has_physics(step)):  # collocation would be wasted
            batch = batch._replace(points=batch.points[: len(batch.values) + 1])
        losses = self.losses(batch)
        total = self.total(losses, step)
        if not math.isfinite(total.item()):
            raise ConvergenceError(
                f"The loss turned NaN or infinite at step {step}, so no result is written. Lower "
                "schedule.learning_rate, or check the input's units."
            )
        if is_logged:
            self.history.append({"step": step} | {k: loss.item() for k, loss in losses.items()})
        return total

    def maps(self, measurement: Measurement) -> Maps:
        """Sampled on the voxels of the measurement that the module was prepared for."""
        scan = measurement.in_xyz()
        findings: tuple[tuple[str, str], ...] = ()
        if scan.has_channels:
            findings = ((Remark("resolution", "Resolution"), _COMPARTMENTS_ONLY),)
        elif self.has_interfaces:
            self.finish, findings = finished(self, scan)
        maps = self.sample(scan.grid.positions(scan.mask), scan.grid, scan.mask, scan.frequency)
        weights = voxel_weights(scan)[scan.mask]
        weight = None if scan.image is None else scatter(weights / weights.max(), scan.mask)
        maps = replace(maps, history=self.history, weight=weight, findings=findings)
        return maps.moved(measurement.grid, measurement.grid.from_xyz)

    @torch.no_grad()
    def sample(self, positions: np.ndarray, grid: Grid, mask: np.ndarray, frequency: float) -> Maps:
        """The maps on the voxels of `mask`, which lie at `positions` in m on the training grid."""
        chunks = torch.from_numpy(self.scales.points(positions)).split(_CHUNK)
        outputs = [self(chunk.to(self.offset)) for chunk in chunks]
        signal, properties = (torch.cat(part).cpu().numpy() for part in zip(*outputs, strict=True))
        signal, properties = self.scales.signal * signal, self.scales.permittivity * properties

        arrays: dict[str, Any] = {
            "conductivity": conductivity_of(-1j * properties[:, -1], frequency)
        }
        if self.phase_only:
            arrays["phase"] = signal[:, 0]
        else:
            fields = signal[:, 0::2] + 1j * signal[:, 1::2]
            arrays["b1plus"] = fields if self.channels > 1 else fields[:, 0]
            arrays["permittivity"] = properties[:, 0]
        arrays = {name: scatter(values, mask) for name, values in arrays.items()}
        return Maps(grid=grid, mask=mask, **arrays)

    @classmethod
    def restore(cls, path: Path) -> "PifonModule":
        """The trained module of a run's checkpoint."""
        state = load_checkpoint(path)
        with torch.random.fork_rng(devices=[]):
            module = cls(**state["hyper_parameters"])
        module.load_state_dict(state["state_dict"])
        module.finish = Finish.restored(state.get("finish", {}), module.ep_net)
        return module

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.schedule.optimizer == "adam":
            return torch.optim.Adam(self.parameters(), self.schedule.learning_rate)
        return Soap(
            self.parameters(), self.schedule.learning_rate, refresh_every=TUNING.soap_refresh
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


def _complex(parts: Tensor) -> Tensor:
    """(..., points · channels) from (..., points, 2 · channels)."""
    pairs = parts if parts.shape[-1] == 2 else parts.unflatten(-1, (-1, 2)).flatten(-3, -2)
    return torch.view_as_complex(pairs)
