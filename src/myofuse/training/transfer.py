"""The steps of a transfer that learns from labels, with and without its safeguards."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from myofuse.data.cache import FeatureCache
from myofuse.data.calibration import HeldOut, hold_out
from myofuse.data.closed_form import ScaledExamples, fit_baselines, fit_input_scaling
from myofuse.data.frame_table import FrameTable
from myofuse.data.provenance import note_training, software
from myofuse.data.splits import Partition
from myofuse.data.targets import output_names, ranges_of
from myofuse.data.training_data import TrainingData, inherit
from myofuse.decoder import Decoder
from myofuse.errors import MyofuseError
from myofuse.evaluation.judging import Performance
from myofuse.recording import Recording
from myofuse.settings.recipe import FitSettings, Recipe, TrainerArguments
from myofuse.training.fitting import fit, warn_of_no_steps
from myofuse.training.freezing import Freeze
from myofuse.training.gradient_descent import train_network
from myofuse.training.trainers import as_callbacks

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

log = logging.getLogger(__name__)

_FITS = 0.75  # a parent with this accuracy or r on the calibration is worth staying near
_NEAR_RATE, _NEAR_STEPS, _NEAR_PATIENCE = 0.1, 0.25, 4  # shares of the learning rate and of an epoch; epochs
# A calibration is one moment, with the probe and the electrodes as they were then. Going this share of the way back to
# the parent keeps most of the gain, and little of what was true of that moment alone.
_NEAR_RETURN = 0.35
# The end of a repetition that was fitted on flatters a decoder by up to this much.
_FLATTERY = 0.1
_CLEARLY = 0.05
_FEWEST_RUNS, _RUN_SAVING = 5, 0.6


def descends(decoder: Decoder) -> bool:
    """Whether a transfer of it takes gradient steps: whether they followed the closed-form fit in its training."""
    return not becomes_another(decoder) and decoder.provenance.get("descends", not decoder.classical)


def becomes_another(decoder: Decoder) -> bool:
    return decoder.network.for_person(decoder.spec["network"]) != decoder.spec["network"]


def recommended(parent: Decoder) -> Recipe:
    """The recommended recipe, for the parent's sensors and at its ticks."""
    recipe = Recipe.named("gesture" if parent.task == "classification" else "motion")
    stages = [stage for frontend in parent.frontends.values() for stage in frontend.spec["stages"]]
    crop = next((stage["box"] for stage in stages if stage["name"] == "crop"), None)
    return replace(recipe, modalities=list(parent.frontends), protocol={"step_s": parent.step_s, "crop": crop})


def as_training(calibration: Sequence[Recording]) -> list[Recording]:
    """Whichever side their dataset puts them on."""
    return [replace(each, split="train") for each in calibration]


@dataclass(frozen=True)
class Transfer:
    """`watchers` are the arguments of `train_network` that follow the main run: callbacks, loggers and checkpoint."""

    parent: Decoder
    strategy: str
    settings: FitSettings
    trainer: "Trainer | TrainerArguments"
    seed: int
    cache: FeatureCache
    watchers: Mapping[str, Any]

    def unguarded(self, calibration: list[Recording]) -> Decoder:
        """On all of the calibration, for a fixed number of steps."""
        if not self._takes_steps:
            warn_of_no_steps(self.trainer, self.watchers["callbacks"])
        return self._afresh(calibration, [], self.settings)

    def guarded(self, calibration: list[Recording]) -> tuple[Decoder, dict[str, Any]]:
        """The better of the parent and its adaptation, and the figures that this was judged by."""
        parent = self.parent
        comparable = parent.task == "regression" or set(output_names(parent.task, calibration)) == set(parent.outputs)
        window_s = max(frontend.length / frontend.rate_hz for frontend in parent.frontends.values())
        split = hold_out(calibration, window_s)
        unit = np.array([*(ranges_of(parent, calibration) or {}).values()])
        start = self._start_near(split.fitted, unit) if comparable else None
        if not self._takes_steps:
            warn_of_no_steps(self.trainer, self.watchers["callbacks"])
        adapted = self._near(start, split) if start else self._afresh(split.fitted, split.held_out, self._quick)
        check: dict[str, Any] = {"near": start is not None, "kept_parent": False}
        if split.held_out:
            check |= {"held_out_s": split.seconds, "other_repetitions": split.other_repetitions}
            best = own = Performance.of(adapted, split.held_out, self.cache, unit)
            if comparable and not becomes_another(parent):
                before = Performance.of(parent, split.held_out, self.cache, unit)
                flattered = not split.other_repetitions and before.score >= _FITS
                better = own.beats(before) if start else own.score >= before.score + flattered * _FLATTERY
                check |= {"parent": before.score, "kept_parent": not better}
                best = before if check["kept_parent"] else own
            check["adapted"] = own.score
            if best.score < 1 - _CLEARLY and (rival := self._new_fit(split, unit)):
                margin = _FLATTERY if start and not split.other_repetitions else _CLEARLY
                check |= {"new": rival.score, "new_is_better": rival.beats(best, margin)}
        if check["kept_parent"]:
            kept = self._copy()
            kept.history = adapted.history
            return kept, check
        return (self._with_all(adapted, start, calibration) if split.held_out else adapted), check

    def trainable_count(self, adapted: Decoder) -> int:
        return self._freeze(adapted).trainable_count(adapted)

    @property
    def _whole(self) -> bool:
        return self.strategy in ("all", "scratch")

    @property
    def _takes_steps(self) -> bool:
        return not self._whole or descends(self.parent)

    @property
    def _quick(self) -> FitSettings:
        """Where each output needs a long past, fewer and longer examples share theirs, at a fraction of the work."""
        context, step_s, settings = self.parent.network.context, self.parent.step_s, self.settings
        outputs = max(1, round(settings.sequence_s / step_s))
        runs = max(_FEWEST_RUNS, math.ceil(settings.batch_size * outputs / context))
        if runs * 2 * context > _RUN_SAVING * settings.batch_size * (context + outputs):
            return settings
        return replace(settings, batch_size=runs, sequence_s=context * step_s)

    def _start_near(self, recordings: Sequence[Recording], unit: np.ndarray) -> Decoder | None:
        """A copy of the parent in this person's scale, if that fits them well enough to be kept near."""
        if becomes_another(self.parent) or self.parent.classical or not self.parent.fitted:
            return None
        start = self._copy()
        best = Performance.of(start, recordings, self.cache, unit)
        if self._takes_steps and best.score < _FITS:  # a few seconds give poorer statistics than the parent's own
            fit_input_scaling(FrameTable(start, recordings, self.cache))
            best = Performance.of(start, recordings, self.cache, unit)
        best.rescale(start)
        return start if best.score >= _FITS else None

    def _near(self, start: Decoder, split: HeldOut) -> Decoder:
        decoder = self._copy(start)
        table = FrameTable(decoder, split.fitted, self.cache)
        if self._takes_steps:
            # Weight decay would pull away from the parent, toward zero.
            rate, patience = _NEAR_RATE * self.settings.learning_rate, min(self.settings.patience, _NEAR_PATIENCE)
            steps = self.settings.steps_per_epoch and math.ceil(_NEAR_STEPS * self.settings.steps_per_epoch)
            gentle = replace(self._quick, learning_rate=rate, weight_decay=0, patience=patience, steps_per_epoch=steps)
            self._train(table, FrameTable(decoder, split.held_out, self.cache) if split.held_out else None, gentle)
            with torch.no_grad():
                for own, before in zip(decoder.parameters(), start.parameters(), strict=True):
                    own.lerp_(before, _NEAR_RETURN)
        else:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.seed)
                decoder.network.fit_further(ScaledExamples(table))
        return self._noted(table)

    def _afresh(self, fitted: list[Recording], held_out: list[Recording], settings: FitSettings) -> Decoder:
        """With the scaling, and any closed form, fitted on this person alone."""
        # The best epoch for a few of the movements is far too early for the others.
        stops_early = self._takes_steps and {each.label for each in held_out} == {each.label for each in fitted}
        partition = Partition(fitted, held_out if stops_early else [], [])
        data = TrainingData(
            partition, self.parent, self.seed, self.cache, refit=self._whole, fresh=self.strategy == "scratch"
        )
        if self._takes_steps:
            self._train(data.train, data.val, settings)
        return data.decoder.eval()

    def _with_all(self, judged: Decoder, start: Decoder | None, calibration: list[Recording]) -> Decoder:
        """Once the verdict is in, the held-out part is too precious to waste."""
        if not self._takes_steps:
            everything = HeldOut(calibration, [], False)
            return self._near(start, everything) if start else self._afresh(calibration, [], self.settings)
        assert isinstance(self.trainer, Mapping)
        table, history = FrameTable(judged, calibration, self.cache), judged.history
        if start is None and history:  # near the parent, only what was judged is safe
            epochs = max(len(history), self.trainer.get("max_epochs") or 0)
            trainer = {**self._unwatched, "max_epochs": math.ceil(epochs / 2)}
            train_network(table, None, self._quick, trainer, seed=self.seed + 1, callbacks=[self._freeze(judged)])
            judged.history = history
        return self._noted(table)

    def _new_fit(self, split: HeldOut, unit: np.ndarray) -> Performance | None:
        """Of the recommended decoder, in no more steps than the transfer had."""
        assert isinstance(self.trainer, Mapping)
        recipe = recommended(self.parent)
        if not set(self.parent.frontends) <= set(recipe.model.inputs):
            return None
        epochs = min(recipe.trainer["max_epochs"], max(1, self.trainer.get("max_epochs") or 0))
        recipe = replace(recipe, fit=replace(recipe.fit, steps_per_epoch=self.settings.steps_per_epoch))
        try:
            trainer = {**self._unwatched, "max_epochs": epochs}
            rival = fit(as_training(split.fitted), recipe, trainer=trainer, seed=self.seed, cache=self.cache)
            return Performance.of(rival, split.held_out, self.cache, unit)
        except MyofuseError as error:  # such as for pieces that are shorter than its window
            log.info("A new fit of experiment=%s cannot be compared: %s", recipe.name, error)
            return None

    @property
    def _unwatched(self) -> TrainerArguments:
        assert isinstance(self.trainer, Mapping)
        return {**self.trainer, "callbacks": None, "logger": None, "enable_progress_bar": False}

    def _train(self, train: FrameTable, val: FrameTable | None, settings: FitSettings) -> None:
        callbacks = [self._freeze(train.decoder), *as_callbacks(self.watchers["callbacks"])]
        train_network(train, val, settings, self.trainer, seed=self.seed, **{**self.watchers, "callbacks": callbacks})

    def _freeze(self, decoder: Decoder) -> Freeze:
        new_head = decoder.network.parts.head if decoder.outputs != self.parent.outputs else ()
        return Freeze("all" if self._whole else self.strategy, also_train=new_head)

    def _copy(self, decoder: Decoder | None = None) -> Decoder:
        with torch.random.fork_rng(devices=[]):
            copy = inherit(self.parent, None)
        if decoder is not None:
            copy.load_state_dict(decoder.state_dict())
        return copy.eval()

    def _noted(self, table: FrameTable) -> Decoder:
        """The table's decoder, with a baseline to follow from and a record of these recordings."""
        decoder = table.decoder.eval()
        fit_baselines(table)
        decoder.provenance |= {**software(), "seed": self.seed, "target_ranges": ranges_of(decoder, table.recordings)}
        note_training(decoder, table.recordings)
        return decoder
