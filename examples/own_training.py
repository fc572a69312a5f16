"""Train an own network with an own loss, scheduler and callback, under a plain Trainer."""

import torch
from lightning.pytorch import Callback, Trainer
from own_residual import ball
from torch import nn

import pifon


class Mine(pifon.PifonModule):
    def losses(self, batch: pifon.Batch) -> dict[str, torch.Tensor]:
        ridge = sum(weights.square().sum() for weights in self.ep_net.parameters())
        return super().losses(batch) | {"ridge": 1e-7 * ridge}

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.AdamW(self.parameters())
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, self.schedule.steps)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }


class Centre(Callback):
    def on_validation_end(self, trainer: Trainer, module: Mine) -> None:
        centre = module.at([[0.069, 0.069, 0.069]])  # m
        print(f"Step {trainer.global_step}: {centre.conductivity[0]:.3f} S/m")


torch.manual_seed(0)
b1_net = nn.Sequential(nn.Linear(3, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 2))
overrides = ["schedule.steps=1000", "schedule.validation=0.1", "noise.snr=200"]
module, data = pifon.prepare(ball(), "simplified", module=Mine, b1_net=b1_net, overrides=overrides)
trainer = Trainer(
    max_steps=1000, accelerator="cpu", callbacks=[Centre()], enable_progress_bar=False
)
trainer.fit(module, datamodule=data)
