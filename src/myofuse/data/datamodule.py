"""Batches of stacked frames for Lightning."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import distributed
from torch.utils.data import Dataset

from myofuse.config.plain import Changes
from myofuse.config.recipe import FitSettings, Recipe
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Split
from myofuse.core.registry import Spec
from myofuse.data.augmentation import AUGMENTATIONS
from myofuse.data.batches import Batch, Loader
from myofuse.data.cache import FeatureCache
from myofuse.data.closed_form import fit_closed_form
from myofuse.data.episodes import Episodes
from myofuse.data.frame_table import UNKNOWN_CLASS, FrameTable, to_features
from myofuse.data.loading import listed
from myofuse.data.splits import split_recordings
from myofuse.data.subject_scaling import SubjectScaling
from myofuse.data.training_data import TrainingData
from myofuse.inference.decoder import Decoder
from myofuse.inference.framing import ticks_per_batch
from myofuse.models.population_net import PopulationNet

_VALIDATION_BATCHES = 16  # of episodes


class _Stored(Batch):
    """A batch as a table stores it: with windows in place of large maps, and not yet augmented."""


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
        self.decoder, self._steps_served = train.decoder, 0
        self._subject_scaling = SubjectScaling(train) if scale_each_subject else None
        self._augmentations = [
            (modality, AUGMENTATIONS.build(spec))
            for modality, specs in (augment or {}).items()
            if modality in self.decoder.frontends
            for spec in specs
        ]

    def setup(self, stage: str) -> None:
        self._users_generator = torch.get_rng_state()
        if stage == "fit" and self.decoder.blank:
            fit_closed_form(self.train)

    def teardown(self, stage: str) -> None:
        torch.set_rng_state(self._users_generator)  # each training step has seeded it

    def train_dataloader(self) -> Loader[Batch]:
        (rank, world), trainer = self._place, self._asking_trainer
        stretches = np.array(self.train.stretches)
        rows = np.flatnonzero(self.train.valid)
        per_step = self.batch_size * world
        steps = self.steps_per_epoch or math.ceil(self.epoch_share * len(rows) / self.sequence / per_step)

        episodes = Episodes(self.train) if isinstance(self.decoder.network, PopulationNet) else None

        def batches() -> Iterator[Batch]:
            if (
                not trainer
                and distributed.is_available()
                and distributed.is_initialized()
                and distributed.get_world_size() > 1
            ):
                raise MyofuseError("Every process would get the same batches. Give the Trainer the data module itself.")
            order = None
            done = trainer.global_step * trainer.accumulate_grad_batches if trainer else self._steps_served
            for step in range(done, done + steps):
                self._steps_served = step + 1
                if episodes:
                    yield episodes.draw(self.batch_size, np.random.default_rng([self.seed, step, rank]))
                    continue
                epoch, index = divmod(step, steps)
                if order is None or index == 0:
                    order = np.resize(np.random.default_rng([self.seed, epoch]).permutation(rows), steps * per_step)
                centres = order[index * per_step : (index + 1) * per_step][rank::world]
                first, stop = stretches[np.searchsorted(stretches[:, 0], centres, side="right") - 1].T
                starts = np.maximum(np.minimum(centres - self.sequence // 2, stop - self.sequence), first)
                batch = self._gather(self.train, np.column_stack([starts, first, stop]), self.sequence)
                yield batch if trainer else self._completed(batch, step)

        return Loader(batches, steps)

    def val_dataloader(self) -> Loader[Batch] | list[Batch]:
        if self.val is not None and isinstance(self.decoder.network, PopulationNet):  # for what is being trained
            episodes, rng = Episodes(self.val), np.random.default_rng([self.seed, self._place[0]])
            batches = [episodes.draw(self.batch_size, rng) for _ in range(_VALIDATION_BATCHES)]
            return Loader(lambda: iter(batches), len(batches))
        return [] if self.val is None else self._every_window(self.val)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Builds large maps and augments on the training device."""
        if not isinstance(batch, _Stored):  # a Trainer keeps this hook when it is given another loader
            return batch
        assert self.trainer is not None
        theirs = getattr(self.trainer.lightning_module, "decoder", self.decoder)
        if (
            isinstance(theirs, Decoder)
            and theirs is not self.decoder
            and _spec_text(theirs) != _spec_text(self.decoder)
        ):
            raise MyofuseError(
                "The module's decoder has other outputs, inputs or settings than the data module's. Give the module "
                "`data.decoder`, or score it on other recordings with myofuse.evaluate."
            )
        accumulated, progress = self.trainer.accumulate_grad_batches, self.trainer.fit_loop.epoch_loop.batch_progress
        step = self.trainer.global_step * accumulated + progress.current.ready % accumulated
        return self._completed(batch, step if self.trainer.training else None)

    @property
    def _asking_trainer(self) -> Trainer | None:
        """None when a user asks for a loader. No hook will be called for that one, so it completes its own batches."""
        state = getattr(self.trainer, "state", None)
        return None if state and state.stopped else self.trainer

    @property
    def _place(self) -> tuple[int, int]:
        """This process's rank, and how many there are."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _every_window(self, table: FrameTable) -> Loader[Batch]:
        rank, world = self._place
        tiles = [(start, first, stop) for first, stop in table.stretches for start in range(first, stop, self.sequence)]
        steps = math.ceil(len(tiles) / world / self.batch_size)
        # Every process must take the same number of steps; a tile that starts at its own end scores nothing.
        _, first, stop = tiles[0]
        tiles += [(stop, first, stop)] * (-len(tiles) % world)
        shares = np.array_split(np.array(tiles[rank::world]), steps)
        return self._in_order(table, [(share, self.sequence) for share in shares])

    def _in_order(self, table: FrameTable, plan: list[tuple[np.ndarray, int]]) -> Loader[Batch]:
        finish = (lambda batch: batch) if self._asking_trainer else self._completed
        return Loader(lambda: (finish(self._gather(table, *each)) for each in plan), len(plan))

    def _gather(self, table: FrameTable, tiles: np.ndarray, sequence: int) -> Batch:
        """A tile is the row of an example's first output, then the first and the stop row of its stretch."""
        starts, first, stop = tiles.T
        past = self.decoder.network.context - 1
        wanted = starts[:, None] + np.arange(-past, sequence)
        rows = wanted.clip(first[:, None], stop[:, None] - 1)
        targets = table.targets[rows[:, past:]]
        classifies = self.decoder.task == "classification"
        targets[wanted[:, past:] >= stop[:, None]] = UNKNOWN_CLASS if classifies else np.nan
        batch = _Stored(table.stored(rows), torch.from_numpy(targets if classifies else targets.astype(np.float32)))
        if self._subject_scaling:
            self._subject_scaling.apply(*batch, table.subjects_at(first))
        return batch

    def _completed(self, batch: Batch, step: int | None = None) -> Batch:
        features = to_features(self.decoder.frontends, batch.features, lead_axes=2)
        if step is not None:
            # Augmentation and dropout, too, depend on nothing but the seed and the step.
            step_seed = int(np.random.SeedSequence([self.seed, step, self._place[0]]).generate_state(1)[0])
            torch.default_generator.manual_seed(step_seed)
            if batch.targets.is_cuda:
                torch.cuda.manual_seed(step_seed)
            for modality, augmentation in self._augmentations:
                features[modality] = augmentation(features[modality])
        return Batch(features, batch.targets)


class RecordingDataModule(FrameDataModule):
    """Splits recordings, builds their features and fits the scaling, for any `Trainer`.

    The split is the recordings' own, or else the most independent one that they allow. Validation repetitions come out
    of the training set. `trainer.predict` runs through the test windows in order.

    Args:
        recordings: For training and for testing.
        recipe: An experiment's name or a `Recipe`. A `Decoder` is copied to be trained further, with its scaling
            fitted anew.
        fit: Changes to its `FitSettings`, such as `{"batch_size": 32}`.
        seed: Of the weights, the batches and the augmentation. Default: that of `seed_everything`, or 0.
        cache: Where features are kept.

    Attributes:
        decoder: For a `ClassificationModule` or a `RegressionModule`.
        partition: The recordings, as `train`, `val` and `test`.

    Example:
        >>> recordings = myofuse.load_dataset("simulated_gestures", repetitions=4, duration_s=1)
        >>> data = myofuse.RecordingDataModule(recordings, "cnn_fgr_compact")
        >>> features, targets = next(iter(data.train_dataloader()))
        >>> features["emg"].shape  # batch, time, channels and their differences, scales, bins
        torch.Size([128, 1, 12, 8, 5])
    """

    def __init__(
        self,
        recordings: Iterable[Recording],
        recipe: str | Recipe | Decoder,
        *,
        fit: Changes | None = None,
        seed: int | None = None,
        cache: FeatureCache | None = None,
    ) -> None:
        origin = recipe if isinstance(recipe, Decoder) else Recipe.named(recipe)
        task, own = (
            (origin.model.task, origin.fit) if isinstance(origin, Recipe) else (origin.task, origin.fit_settings)
        )
        settings = FitSettings.of({**vars(own), **(fit or {})})
        partition = split_recordings(
            listed(recordings),
            by_label=task == "classification",
            validation_share=settings.validation_share,
            validate_on_first=settings.validate_on_first,
        )
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        data = TrainingData(
            partition, replace(origin, fit=settings) if isinstance(origin, Recipe) else origin, seed, cache
        )
        data.decoder.provenance["fit"] = settings.as_config()
        super().__init__(data.train, data.val, seed=seed, **batching(settings, data.decoder))
        self.partition, self.test = data.partition, FrameTable(data.decoder, partition.test, data.cache)

    def test_dataloader(self) -> Loader[Batch]:
        return self._every_window(self.test)

    def predict_dataloader(self) -> Loader[Batch]:
        size = ticks_per_batch(self.decoder.frontends)
        runs = [(start, first, stop) for first, stop in self.test.stretches for start in range(first, stop, size)]
        return self._in_order(self.test, [(np.array([each]), min(size, each[2] - each[0])) for each in runs])

    def dataset(self, side: Split = "train") -> Dataset[Batch]:
        """The windows of one side, for a `DataLoader` of your own. They are not augmented."""
        if (table := {"train": self.train, "val": self.val, "test": self.test}.get(side)) is None:
            raise MyofuseError(f"There are no '{side}' recordings. Use train or test, or set fit.validation_share.")
        return _Windows(self, table)


def _spec_text(decoder: Decoder) -> str:
    """Its spec, alike before and after a checkpoint has turned its tuples into lists."""
    return json.dumps(decoder.spec, default=str)


def batching(fit: FitSettings, decoder: Decoder) -> dict[str, Any]:
    """The arguments of a `FrameDataModule` that these settings ask for."""
    names = ("batch_size", "epoch_share", "steps_per_epoch", "augment", "scale_each_subject")
    return {"sequence": max(1, round(fit.sequence_s / decoder.step_s)), **{name: fit[name] for name in names}}


class _Windows(Dataset[Batch]):
    def __init__(self, data: FrameDataModule, table: FrameTable) -> None:
        self._data, self._table = data, table
        self._tiles = np.array([(row, first, stop) for first, stop in table.stretches for row in range(first, stop)])

    def __len__(self) -> int:
        return len(self._tiles)

    def __getitem__(self, index: int) -> Batch:
        features, targets = self._data._completed(self._data._gather(self._table, self._tiles[[index]], 1))
        return Batch({name: each[0] for name, each in features.items()}, targets[0])
