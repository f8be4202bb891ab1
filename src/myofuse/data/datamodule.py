"""Batches of stacked frames for Lightning."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from myofuse.data.augmentation import AUGMENTATIONS
from myofuse.data.frame_table import UNKNOWN_CLASS, FrameTable, to_features
from myofuse.data.subject_scaling import SubjectScaling
from myofuse.registry import Spec


class Batch(NamedTuple):
    """`features`: {modality: (batch, context - 1 + outputs, *shape)}; `targets`: (batch, outputs[, targets])."""

    features: dict[str, Tensor]
    targets: Tensor


class FrameDataModule(LightningDataModule):
    """Serves runs of `sequence` consecutive outputs with the context before them, so windows share their frames.

    A training batch is a function of the seed and the step alone. That makes a resumed run the same as an unbroken
    one, and lets each process of a distributed run take its share without talking to the others.
    """

    def __init__(
        self,
        train: FrameTable,
        val: FrameTable | None = None,
        *,
        batch_size: int = 64,
        sequence: int = 1,
        epoch_share: float = 1.0,
        steps_per_epoch: int | None = None,
        augment: Mapping[str, Sequence[Spec]] | None = None,
        scale_each_subject: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.train, self.val = train, val
        self.batch_size, self.sequence, self.epoch_share, self.seed = batch_size, sequence, epoch_share, seed
        self.steps_per_epoch = steps_per_epoch
        self._decoder = train.decoder
        self._subject_scaling = SubjectScaling(train) if scale_each_subject else None
        self._augmentations = [
            (modality, AUGMENTATIONS.build(spec))
            for modality, specs in (augment or {}).items()
            if modality in self._decoder.frontends
            for spec in specs
        ]

    def train_dataloader(self) -> "_Batches":
        rank, world = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        stretches = np.array(self.train.stretches)
        rows = np.flatnonzero(self.train.valid)
        per_step = self.batch_size * world
        steps = self.steps_per_epoch or math.ceil(self.epoch_share * len(rows) / self.sequence / per_step)

        def batches() -> Iterator[Batch]:
            done = self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0
            order = None
            for step in range(done, done + steps):
                epoch, index = divmod(step, steps)
                if order is None or index == 0:
                    order = np.resize(np.random.default_rng([self.seed, epoch]).permutation(rows), steps * per_step)
                centres = order[index * per_step : (index + 1) * per_step][rank::world]
                first, stop = stretches[np.searchsorted(stretches[:, 0], centres, side="right") - 1].T
                starts = np.maximum(np.minimum(centres - self.sequence // 2, stop - self.sequence), first)
                yield self._gather(self.train, starts, first, stop)

        return _Batches(batches, steps)

    def val_dataloader(self) -> "_Batches | list[Batch]":
        if (table := self.val) is None:
            return []
        rank, world = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        tiles = [(start, first, stop) for first, stop in table.stretches for start in range(first, stop, self.sequence)]
        steps = math.ceil(len(tiles) / world / self.batch_size)
        # Every process must take the same number of steps; a tile that starts at its own end scores nothing.
        _, first, stop = tiles[0]
        tiles += [(stop, first, stop)] * (-len(tiles) % world)
        shares = np.array_split(np.array(tiles[rank::world]), steps)
        return _Batches(lambda: (self._gather(table, *share.T) for share in shares), steps)

    def _gather(self, table: FrameTable, starts: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Batch:
        past = self._decoder.network.context - 1
        wanted = starts[:, None] + np.arange(-past, self.sequence)
        rows = wanted.clip(first[:, None], stop[:, None] - 1)
        targets = table.targets[rows[:, past:]]
        classifies = self._decoder.task == "classification"
        targets[wanted[:, past:] >= stop[:, None]] = UNKNOWN_CLASS if classifies else np.nan
        batch = Batch(table.stored(rows), torch.from_numpy(targets if classifies else targets.astype(np.float32)))
        if self._subject_scaling:
            self._subject_scaling.apply(*batch, table.subjects_at(first))
        return batch

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Builds large maps and augments on the training device."""
        features = to_features(self._decoder.frontends, batch.features, lead_axes=2)
        if self.trainer and self.trainer.training:
            # Augmentation and dropout, too, depend on nothing but the seed and the step.
            step = [self.seed, self.trainer.global_step, self.trainer.global_rank]
            step_seed = int(np.random.SeedSequence(step).generate_state(1)[0])
            torch.default_generator.manual_seed(step_seed)
            if batch.targets.is_cuda:
                torch.cuda.manual_seed(step_seed)
            for modality, augmentation in self._augmentations:
                features[modality] = augmentation(features[modality])
        return Batch(features, batch.targets)


class _Batches:
    def __init__(self, batches: Callable[[], Iterator[Batch]], count: int) -> None:
        self._batches, self._count = batches, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Batch]:
        return self._batches()
