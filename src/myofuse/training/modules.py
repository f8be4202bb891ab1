"""The LightningModules that train a Decoder's network."""

import math

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import MeanMetric, PearsonCorrCoef
from torchmetrics.classification import MulticlassAccuracy

from myofuse.data.datamodule import Batch
from myofuse.data.frame_table import UNKNOWN_CLASS
from myofuse.decoder import Decoder
from myofuse.errors import MyofuseError

_WARM_UP_SHARE = 0.15


class DecoderModule(LightningModule):
    """AdamW with a linear warm-up and a cosine decay, on a loss that ignores masked targets."""

    def __init__(self, decoder: Decoder, *, learning_rate: float = 3e-3, weight_decay: float = 0.01) -> None:
        super().__init__()
        self.decoder = decoder.train()
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.train_loss, self.val_loss = MeanMetric(nan_strategy="disable"), MeanMetric(nan_strategy="disable")

    def loss(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss, and how many values it is the mean of."""
        raise NotImplementedError

    def track(self, outputs: Tensor, targets: Tensor) -> None:
        """Update the task's own validation metric."""
        raise NotImplementedError

    def training_step(self, batch: Batch) -> Tensor:
        loss, count = self.loss(self.decoder(batch.features).float(), batch.targets)
        if not loss.isfinite():
            broken = [name for name, features in batch.features.items() if not features.isfinite().all()]
            cause = (
                f"the {broken[0]} features are not finite. Check the recordings with `myofuse inspect`."
                if broken
                else f"training diverged. Lower fit.learning_rate (now {self.learning_rate:g}), or use full precision."
            )
            raise MyofuseError(f"The loss became NaN or infinite at step {self.global_step}: {cause}")
        self.train_loss.update(loss.detach(), count)
        return loss

    def on_train_epoch_end(self) -> None:
        if self.train_loss.update_called:
            self.log("train_loss", self.train_loss.compute(), prog_bar=True, sync_dist=True)
        self.train_loss.reset()

    def validation_step(self, batch: Batch) -> None:
        outputs = self.decoder(batch.features).float()
        self.val_loss.update(*self.loss(outputs, batch.targets))
        self.log("val_loss", self.val_loss, prog_bar=True, batch_size=len(outputs))
        self.track(outputs, batch.targets)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trainable, self.learning_rate, weight_decay=self.weight_decay, fused=True)
        steps = self.trainer.estimated_stepping_batches
        warm_up = max(1.0, _WARM_UP_SHARE * steps)

        def factor(step: int) -> float:
            if step < warm_up:
                return min(1.0, (step + 1) / warm_up)
            return (1 + math.cos(math.pi * (step - warm_up) / max(1.0, steps - warm_up))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class ClassificationModule(DecoderModule):
    """Cross-entropy; logs `train_loss`, `val_loss` and `val_accuracy`."""

    def __init__(self, decoder: Decoder, *, label_smoothing: float = 0.0, **optimiser: float) -> None:
        super().__init__(decoder, **optimiser)
        self.label_smoothing = label_smoothing
        self.val_accuracy = MulticlassAccuracy(len(decoder.outputs), average="micro", ignore_index=UNKNOWN_CLASS)

    def loss(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        total = functional.cross_entropy(
            outputs.flatten(0, 1),
            targets.flatten(),
            ignore_index=UNKNOWN_CLASS,
            label_smoothing=self.label_smoothing,
            reduction="sum",
        )
        count = (targets != UNKNOWN_CLASS).sum()
        return total / count.clamp(min=1), count

    def track(self, outputs: Tensor, targets: Tensor) -> None:
        self.val_accuracy.update(outputs.argmax(-1), targets)
        self.log("val_accuracy", self.val_accuracy, prog_bar=True, batch_size=len(outputs))


class RegressionModule(DecoderModule):
    """Mean squared error of targets scaled to 0-1; logs `train_loss`, `val_loss` and the mean `val_r`."""

    def __init__(self, decoder: Decoder, **optimiser: float) -> None:
        super().__init__(decoder, **optimiser)
        # One for each target, since each has its own gaps.
        self._correlations = [PearsonCorrCoef() for _ in decoder.outputs]
        self.val_r = nn.ModuleList(self._correlations)

    def _scaled(self, targets: Tensor) -> Tensor:
        return (targets - self.decoder.target_minimum) / self.decoder.target_range

    def loss(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        known = ~targets.isnan()
        errors = (outputs - self._scaled(targets).nan_to_num()) * known
        return errors.square().sum() / known.sum().clamp(min=1), known.sum()

    def track(self, outputs: Tensor, targets: Tensor) -> None:
        columns = zip(self._correlations, outputs.unbind(-1), self._scaled(targets).unbind(-1), strict=True)
        for correlation, predicted, measured in columns:
            if (known := ~measured.isnan()).any():
                correlation.update(predicted[known], measured[known])

    def on_validation_epoch_end(self) -> None:
        self.log("val_r", torch.stack([each.compute() for each in self._correlations]).nanmean(), sync_dist=True)
        for correlation in self._correlations:
            correlation.reset()
