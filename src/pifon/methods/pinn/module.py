"""The LightningModule: the two networks, the losses that tie them, and the steps."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from numpy.typing import ArrayLike
from torch import Tensor, nn

from pifon.data.errors import ConvergenceError, InputError
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.methods.pinn.equation import ScaledEquation, name_of
from pifon.methods.pinn.finish import Finish, finished_medium
from pifon.methods.pinn.maps import PointValues, maps_of, positions_of, values_at
from pifon.methods.pinn.networks.any_net import carry
from pifon.methods.pinn.optimizers import add_scheduler_state, build_optimizer, build_scheduler
from pifon.methods.pinn.outputs import Outputs, starting_nets
from pifon.methods.pinn.recipe import BALANCES, CHANNELS, TUNING, Network, Schedule, balance_at
from pifon.methods.pinn.sampling import Batch
from pifon.methods.pinn.scales import Scales
from pifon.physics.residuals import Residual


class PifonModule(LightningModule):
    """Fits each channel's B1+ with εr and σ, or the phase alone with σ (Yu et al. 2023).

    `pifon.prepare` makes one for a scan. Its hyperparameters are plain values, so that a checkpoint
    loads with `weights_only=True`. Inside, all numbers are in the units of `scales`.

    Args:
        equation: "generalized" or "simplified".
        network: The configuration's block `network`.
        schedule: The configuration's block `schedule`.
        optimizer: The configuration's block `optimizer`.
        scheduler: The configuration's block `scheduler`.
        scales: The fields of `Scales`.
        bore: The direction of the bore along the training grid's three axes.
        axes: The grid's axes that have more than one voxel.
        residual: A function in place of the equation's own, or its "module:name".
        relative: Whether the channels share an unknown phase in each voxel.
        affine: The (4, 4) map from the training grid's indices to metres.
        channel_order: The scan's channels in the order in which the B1+ Net has them.
        b1_net: A B1+ Net in place of the one that `network` describes.
        ep_net: An EP Net in place of the one that `network` describes.
    """

    def __init__(
        self,
        equation: str,
        network: dict[str, Any],
        schedule: dict[str, Any],
        scales: dict[str, Any],
        bore: list[float],
        axes: list[int],
        residual: Residual | str | None = None,
        relative: bool = False,
        optimizer: dict[str, Any] | None = None,
        scheduler: dict[str, Any] | None = None,
        affine: list[list[float]] | None = None,
        channel_order: list[int] | None = None,
        b1_net: nn.Module | None = None,
        ep_net: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["residual", "b1_net", "ep_net"], logger=False)
        self.hparams["residual"] = name_of(residual)
        self.network = Network(**network)
        self.schedule = Schedule(**schedule)
        self.scales = Scales(**scales)
        self.b1_net, self.ep_net = starting_nets(self.network, self.scales, b1_net, ep_net)
        self.outputs = Outputs(self.scales, self.network.bounded, channel_order)
        self.equation = ScaledEquation(equation, residual, self.scales, bore, axes)
        self.relative = relative

        self.has_interfaces = equation == "generalized" and len(self.scales.offset) == 2
        self.data_strength = self.scales.data_strength if self.has_interfaces else 1.0
        self.balance = CHANNELS.balance if self.scales.channels > 1 else BALANCES[equation]
        if self.has_interfaces:
            self.balance = balance_at(self.data_strength, len(axes))
        self.loss_weights = self.scales.weights(self.schedule, self.balance)
        self.finish = Finish()
        self.history: list[dict[str, float]] = []

    # Sampling the networks.

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Give the scaled signal and properties (n, outputs) at scaled `points` (n, dim)."""
        return self.outputs.signal(self.b1_net, points), finished_medium(self, points, self.finish)

    def at(self, points: ArrayLike) -> PointValues:
        """Give σ in S/m, εr and B1+ at `points` (n, 3), in m in the frame of `scan.grid.affine`."""
        return values_at(self, positions_of(points, self.hparams["affine"], self.hparams["axes"]))

    def maps(self, measurement: Measurement) -> Maps:
        """Finish the networks, and sample them on the scan that the module was prepared for."""
        return replace(maps_of(self, measurement, self.has_interfaces), history=self.history)

    @property
    def has_own_physics(self) -> bool:
        """Whether the residual or the losses are the user's own."""
        has_own_losses = getattr(self.losses, "__func__", None) is not PifonModule.losses
        return has_own_losses or not self.equation.is_built_in

    # The losses.

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Compute the losses by name, before their weights are applied.

        Args:
            batch: The measured voxels and the collocation points of one step.

        Returns:
            Three scalars: the B1+ Net's `misfit` to the data, the equation's `residual`, and the
            `variation` of the properties. The first two are means over the channels.
        """
        measured = len(batch.values)
        points = batch.points[: measured + 1] if batch.data_only else batch.points
        fitted, signal = carry(self.b1_net, points, len(points) - measured, laplacian=True)
        raw = self.outputs.unbounded_jet(self.ep_net, points[measured:])
        properties = self.outputs.bounded_jet(raw)

        misfit = self._misfit(fitted, batch)
        residual = self.equation.squares(signal, self.outputs.offset, properties)
        slopes = properties.gradient.square().sum((0, 2))  # squared
        variation = (slopes + TUNING.variation_rounding**2).sqrt()
        if self.schedule.variation_corner and self.data_strength:
            corner: Any = self.schedule.variation_corner / self.data_strength
            variation = corner * torch.log1p(variation / corner)
        if relief := self.data_strength**2 * self.schedule.relief(self.global_step):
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

    def _misfit(self, fitted: Tensor, batch: Batch) -> Tensor:
        """Give the weighted mean square of the B1+ Net's error, in the parts that are measured."""
        batch, offset = self.outputs.in_net_order(batch), self.outputs.offset
        values = batch.values
        is_held = self.global_step < CHANNELS.common_phase_held * self.schedule.steps
        if self.relative and not (is_held and self.training):
            # Give the data the common phase of the fitted field, so only the equation sets it.
            field, data = (
                torch.view_as_complex((each + offset).view(len(values), -1, 2))
                for each in (fitted.detach(), values)
            )
            turn = (batch.weights * field * data.conj()).sum(1, keepdim=True).sgn()
            values = torch.view_as_real(turn * data).flatten(1) - offset
        errors = fitted - values
        if batch.directions is not None:
            errors = (errors * batch.directions).sum(1, keepdim=True)
        return (batch.weights * errors.square().reshape(*batch.weights.shape, -1).sum(2)).mean()

    def total(self, losses: dict[str, Tensor], step: int) -> Tensor:
        """Add up the weighted losses. A loss that `loss_weights` does not list has the weight 1."""
        physics = float(self.schedule.has_physics(step))
        easing = self.schedule.easing(step) ** self.balance.easing
        in_force = {"residual": physics, "variation": physics * easing}
        first, *others = (
            in_force.get(name, 1.0) * self.loss_weights.get(name, 1.0) * loss
            for name, loss in losses.items()
        )
        return sum(others, first)

    # The steps.

    def configure_optimizers(self) -> OptimizerLRScheduler:
        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = build_optimizer(free, self.hparams["optimizer"], self.schedule)
        scheduler = build_scheduler(optimizer, self.hparams["scheduler"], self.schedule)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def setup(self, stage: str) -> None:
        """Stretch the schedule if the Trainer is set to take more steps than the schedule has."""
        if stage == "fit" and self.trainer.max_steps > self.schedule.steps:
            self.schedule = self.schedule.model_copy(update={"steps": self.trainer.max_steps})
            self.hparams["schedule"] = self.schedule.model_dump()

    def on_train_start(self) -> None:
        self.finish = Finish()  # an earlier finish was made for other weights

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """Give the weighted sum of the losses, and log them on the steps that are kept."""
        step = self.global_step
        every = self.trainer.log_every_n_steps or self.schedule.steps  # type: ignore[attr-defined]
        is_recorded = step % every == 0 or step == self.schedule.steps - 1
        data_only = not (is_recorded or self.schedule.has_physics(step))
        losses = self.losses(batch._replace(data_only=data_only))
        total = self.total(losses, step)
        if not math.isfinite(total.item()):
            raise ConvergenceError(
                f"The loss turned NaN or infinite at step {step}, so no result is written. Lower "
                "schedule.learning_rate, or check the input's units."
            )
        if is_recorded:
            self._record(step, losses)
        if (step + 1) % every == 0 or self._is_watched(step):  # logging takes a third of a step
            with torch.no_grad():
                named = (self.losses(batch) if data_only else losses) | {"loss": total}
            self.log_dict({f"train/{name}": loss for name, loss in named.items()}, batch_size=1)
        return total

    def _record(self, step: int, losses: dict[str, Tensor]) -> None:
        """Add this step's losses to the history, and refuse weights for unknown losses."""
        if unknown := self.schedule.loss_weights.keys() - losses.keys():
            raise InputError(
                f"schedule.loss_weights names {', '.join(sorted(unknown))}, but the losses are "
                f"{', '.join(losses)}."
            )
        self.history.append({"step": step} | {name: loss.item() for name, loss in losses.items()})

    def _is_watched(self, step: int) -> bool:
        """Tell whether a callback or a scheduler may read the training losses after this step."""
        trainer = self.trainer
        watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
        return (
            step in (0, self.schedule.steps - 1, trainer.max_steps - 1)
            or trainer.is_last_batch
            or any(str(getattr(each, "monitor", "")).startswith("train/") for each in watchers)
        )

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step >= self.schedule.steps or self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # Lightning then validates and logs once more

    def validation_step(self, batch: Batch, index: int) -> None:
        misfit = self._misfit(self.b1_net(batch.points), batch)
        self.log("val/misfit", misfit, batch_size=len(batch.values), sync_dist=True)

    def on_validation_end(self) -> None:
        misfit = self.trainer.callback_metrics.get("val/misfit")
        if misfit is not None and self.trainer.state.fn == "fit" and self.global_step:
            self.history.append({"step": self.global_step, "val/misfit": misfit.item()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.history, finish=self.finish.stored())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["hyper_parameters"]
        self.history = checkpoint["history"]
        self.finish = Finish.restored(checkpoint.get("finish", {}), self.ep_net)
        # The weights belong to the order of channels that they were trained with.
        order = self.hparams["channel_order"] = stored.get("channel_order")
        self.outputs = Outputs(self.scales, self.network.bounded, order).to(self.outputs.offset)
        if "scheduler" not in stored:
            add_scheduler_state(checkpoint, self.schedule)
