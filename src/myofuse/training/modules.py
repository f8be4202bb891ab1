"""The LightningModules that train a Decoder's network."""

import math
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import MeanMetric, PearsonCorrCoef
from torchmetrics.classification import MulticlassAccuracy

from myofuse.core.errors import MyofuseError
from myofuse.data.batches import as_batch, fit_on_loader
from myofuse.data.episodes import episode_logits
from myofuse.data.frame_table import UNKNOWN_CLASS
from myofuse.inference.checkpoint import description, find_checkpoint, load_tensors
from myofuse.inference.decoder import Decoder
from myofuse.models.population_net import PopulationNet

_WARM_UP_SHARE = 0.15


def _weighted_mean() -> MeanMetric:
    return MeanMetric(nan_strategy=math.nan)  # a NaN must show, and "disable" would drop the weights too


class DecoderModule(LightningModule):
    """AdamW with a linear warm-up and a cosine decay, on a loss that ignores masked targets."""

    task = ""

    def __init__(
        self, decoder: Decoder, *, learning_rate: float | None = None, weight_decay: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(decoder, Decoder):
            raise MyofuseError(f"A module takes a Decoder, such as `data.decoder`, not a {type(decoder).__name__}.")
        if self.task and decoder.task != self.task:
            raise MyofuseError(f"This is a {decoder.task} decoder. Give it to a {decoder.task.title()}Module.")
        self.save_hyperparameters(ignore="decoder", logger=False)
        self.decoder, recipe = decoder.train(), decoder.fit_settings
        self.learning_rate = recipe.learning_rate if learning_rate is None else learning_rate
        self.weight_decay = recipe.weight_decay if weight_decay is None else weight_decay
        self.train_loss, self.val_loss = _weighted_mean(), _weighted_mean()
        self._rate: dict[str, float] = {}
        self._training_means = {"train_loss": self.train_loss}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:
        """Lightning's own method, which here needs no decoder, never unpickles, and takes a model.ckpt too."""
        decoder = Decoder.load(path := find_checkpoint(Path(checkpoint_path)))
        if "pytorch-lightning_version" not in load_tensors(path):
            own = {
                key: value for key, value in keywords.items() if key not in ("map_location", "strict", "weights_only")
            }
            return cls(decoder, **own)
        return super().load_from_checkpoint(path, *arguments, **{"decoder": decoder, **keywords, "weights_only": True})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A subclass that saves all its arguments would pickle the decoder, and nothing here opens a pickle.
        checkpoint.get("hyper_parameters", {}).pop("decoder", None)
        checkpoint |= description(self.decoder.spec, self.decoder.provenance) | {"history": list(self.decoder.history)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.decoder.history = checkpoint.get("history", [])

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self.decoder.blank:
            fit_on_loader(self.decoder, self.trainer.fit_loop._data_source.dataloader())
        if "parent" not in self.decoder.provenance:
            self.decoder.provenance["descends"] = not self.decoder.classical
        self.train()  # a fit leaves its decoder in evaluation mode

    def on_test_start(self) -> None:
        self.decoder.require_fitted("be tested")

    def on_predict_start(self) -> None:
        self.decoder.require_fitted("predict")

    def forward(self, inputs: Any) -> Tensor:
        """A batch, or its inputs alone -> (batch, time, outputs): logits, or targets scaled to 0-1."""
        features, network = as_batch(self.decoder, inputs).features, self.decoder.network
        if isinstance(network, PopulationNet) and "calibration" in features:
            return episode_logits(network, features)
        return self.decoder(features).float()

    def loss(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss, and how many values it is the mean of."""
        raise NotImplementedError

    def track(self, outputs: Tensor, targets: Tensor) -> None:
        """Update the task's own validation or test metric."""
        raise NotImplementedError

    def training_scores(self, outputs: Tensor, targets: Tensor) -> dict[str, Tensor]:
        return {}

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor | None:
        batch = as_batch(self.decoder, batch, labelled=True)
        loss, count = self.loss(outputs := self(batch), batch.targets)
        if not loss.isfinite():
            broken = [name for name, features in batch.features.items() if not features.isfinite().all()]
            cause = (
                f"the {broken[0]} features are not finite. Check the recordings with `myofuse inspect`."
                if broken
                else f"training diverged. Lower fit.learning_rate (now {self.learning_rate:g}), or use full precision."
            )
            raise MyofuseError(f"The loss became NaN or infinite at step {self.global_step}: {cause}")
        scores = {"train_loss": loss.detach(), **self.training_scores(outputs, batch.targets)}
        for name, mean in self._training_means.items():
            mean.update(scores[name], count)
        if self._trainer and self.trainer.training and not self.decoder.classical:
            self._rate = {"learning_rate": self.trainer.optimizers[0].param_groups[0]["lr"]}
            # Logging would slow a small network down, so it is left to the steps that loggers get.
            if (self.global_step + 1) % max(1, self.trainer.log_every_n_steps) == 0:  # type: ignore[attr-defined]
                self.log_dict({f"{name}_step": value for name, value in scores.items()} | self._rate)
        return loss if loss.requires_grad else None

    def on_train_epoch_end(self) -> None:
        if not self.train_loss.update_called:
            return
        self.log_dict({name: mean.compute() for name, mean in self._training_means.items()}, True, sync_dist=True)
        self.log_dict(self._rate, sync_dist=True)
        for mean in self._training_means.values():
            mean.reset()
        row = {name: float(each) for name, each in self.trainer.callback_metrics.items() if not name.endswith("_step")}
        self.decoder.history = [*self.decoder.history, {"epoch": len(self.decoder.history) + 1, **row}]

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        batch = as_batch(self.decoder, batch, labelled=True)
        self.val_loss.update(*self.loss(outputs := self(batch), batch.targets))
        self.log(f"{self.side}_loss", self.val_loss, prog_bar=True, batch_size=len(outputs))
        self.track(outputs, batch.targets)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self.validation_step(batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """(windows, outputs): the probabilities of `decoder.outputs`, or those targets in their own units."""
        return self.decoder.interpret(self(batch)).flatten(0, 1)

    @property
    def side(self) -> str:
        return "test" if self._trainer and self.trainer.testing else "val"

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig | None:
        if self.decoder.classical:
            return None
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        # The fused optimiser unscales the gradients itself, so under mixed precision Lightning cannot clip them.
        fused = not (self.trainer.gradient_clip_val and "mixed" in self.trainer.precision)
        optimizer = torch.optim.AdamW(trainable, self.learning_rate, weight_decay=self.weight_decay, fused=fused)
        steps = self.trainer.estimated_stepping_batches
        warm_up = max(1.0, _WARM_UP_SHARE * steps)

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:  # training without a known end
                return 1.0
            if step < warm_up:
                return min(1.0, (step + 1) / warm_up)
            return (1 + math.cos(math.pi * (step - warm_up) / max(1.0, steps - warm_up))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class ClassificationModule(DecoderModule):
    """Trains a gesture decoder by cross-entropy, under any `Trainer`.

    It logs `train_loss` and `train_accuracy` by epoch and, ending in `_step`, by step; `learning_rate`; and the `loss`
    and `accuracy` of `val_` and `test_`. Its checkpoints open with `Decoder.load`. Batches come from a
    `RecordingDataModule`, or from any loader of `(inputs, class indices)`, as docs/python.md describes.

    Args:
        decoder: Such as a `RecordingDataModule`'s. It is trained in place.
        label_smoothing, learning_rate, weight_decay: Default: those of the decoder's recipe.

    Example:
        >>> recordings = myofuse.load_dataset("simulated_gestures", repetitions=4, duration_s=1)
        >>> data = myofuse.RecordingDataModule(recordings, "cnn_fgr_compact")
        >>> module = myofuse.ClassificationModule(data.decoder)
        >>> lightning.Trainer(max_epochs=2, enable_progress_bar=False, enable_model_summary=False).fit(module, data)
    """

    task = "classification"

    def __init__(self, decoder: Decoder, *, label_smoothing: float | None = None, **optimiser: float | None) -> None:
        super().__init__(decoder, **optimiser)
        self.label_smoothing = decoder.fit_settings.label_smoothing if label_smoothing is None else label_smoothing
        self.train_accuracy = self._training_means["train_accuracy"] = _weighted_mean()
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

    def training_scores(self, outputs: Tensor, targets: Tensor) -> dict[str, Tensor]:
        return {"train_accuracy": (outputs.argmax(-1) == targets).sum() / (targets != UNKNOWN_CLASS).sum().clamp(min=1)}

    def track(self, outputs: Tensor, targets: Tensor) -> None:
        self.val_accuracy.update(outputs.argmax(-1), targets)
        self.log(f"{self.side}_accuracy", self.val_accuracy, prog_bar=True, batch_size=len(outputs))


class RegressionModule(DecoderModule):
    """Trains a motion decoder by the mean squared error of targets scaled to 0-1, under any `Trainer`.

    It is like `ClassificationModule`, but logs `val_r` and `test_r`, the mean over targets, and takes targets in their
    own units, with NaN where they are masked.

    Args:
        decoder: Such as a `RecordingDataModule`'s. It is trained in place.
        learning_rate, weight_decay: Default: those of the decoder's recipe.

    Example:
        >>> data = myofuse.RecordingDataModule(myofuse.load_dataset("simulated_hand", cycles=1), "motion")
        >>> module = myofuse.RegressionModule(data.decoder, learning_rate=0.004)
    """

    task = "regression"

    def __init__(self, decoder: Decoder, **optimiser: float | None) -> None:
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
        mean = torch.stack([each.compute() for each in self._correlations]).nanmean()
        self.log(f"{self.side}_r", mean, prog_bar=True, sync_dist=True)
        for correlation in self._correlations:
            correlation.reset()

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()
