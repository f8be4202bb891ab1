"""The Decoder."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import torch
from pydantic import Field

from myofuse.config.plain import Config, resolved
from myofuse.config.recipe import Block, Blocks, FitSettings, ModelSettings, Recipe
from myofuse.config.run import DataSettings, Postprocessing
from myofuse.core.checks import Location, checked
from myofuse.core.errors import MyofuseError, require_kind
from myofuse.core.recording import Recording, Stream
from myofuse.inference.adapters import ADAPTERS, new_adapter
from myofuse.inference.amplitude import ScaleWatch
from myofuse.inference.checkpoint import find_checkpoint, read_checkpoint, write_checkpoint
from myofuse.inference.framing import conform_streams, frames_of
from myofuse.inference.frontend import Frontend, flat_channels, plan_frontend, require_window
from myofuse.inference.pipeline import DecoderSpec, Pipeline, TrainingRecord
from myofuse.inference.readout import Readout
from myofuse.inference.rules import DECISION_RULES
from myofuse.inference.streaming import LiveDecoder
from myofuse.inference.strength import StrengthMeter
from myofuse.models.base import NETWORKS

log = logging.getLogger(__name__)

Patience = Annotated[float, Field(ge=0), "seconds"] | None
_STEP_TOLERANCE = 0.05


class Decoder(Pipeline):
    """Everything between raw samples and predictions: filters, features, scaling, network and decision rules.

    `myofuse.fit`, `myofuse.adapt` and `Decoder.load` make one.

    Attributes:
        task: "classification" or "regression".
        outputs: The names of the gestures or targets.
        step_s: The time between predictions.
        history: The learning curves of the training that this process gave it, a row an epoch.

    Example:
        >>> decoder = Decoder.load("simulated_hand")
        >>> table = decoder.predict(myofuse.load_dataset("simulated_hand", cycles=1)[0])
        >>> list(table.columns)
        ['time', 'index_predicted', 'middle_predicted', 'ring_predicted', 'little_predicted', 'valid']
    """

    history: Sequence[dict[str, float]] = ()
    _warned_of_pretraining = False

    @classmethod
    def for_data(
        cls, model: str | Recipe | ModelSettings | Config, example: Recording, outputs: Iterable[object]
    ) -> "Decoder":
        """An unfitted decoder.

        Args:
            model: A recipe or its name. Or a model alone, all of whose inputs are then used.
            example: Gives the modalities, their rates and shapes, and the dataset's protocol.
            outputs: The names of the gestures or targets.
        """
        require_kind(example, Recording, "example", "a Recording")
        outputs = [outputs] if isinstance(outputs, str) else outputs
        require_kind(outputs, Iterable, "outputs", "a list of names")
        protocol, provenance, record = DataSettings.named(example.dataset).as_config(), {}, TrainingRecord()
        if isinstance(model, str | Recipe):
            recipe = Recipe.named(model)
            model, protocol = replace(recipe.model, inputs=recipe.inputs_for(example)), protocol | dict(recipe.protocol)
            provenance = {"experiment": recipe.name, "data": example.dataset}
            record = TrainingRecord(recipe.fit, took_steps=False)
        model = ModelSettings.of(resolved(ModelSettings.of(model).as_config(), protocol))
        inputs = {}
        for name, settings in model.inputs.items():
            inputs[name] = plan_frontend(stream := example.streams[name], settings)
            # Checked now, because features for a window given in milliseconds would not fit in memory.
            require_window(inputs[name], stream, f"{example.name}: the {name} stream")
        network, names = NETWORKS.complete(model.network), [str(each) for each in outputs]
        spec = DecoderSpec(task=model.task, step_s=float(model.step_s), outputs=names, inputs=inputs, network=network)
        if model.target_scaling and not model.task_type.has_classes:
            spec["target_scaling"] = model.target_scaling
        decoder = cls(_with_blocks(spec, model.decision, model.adapter), provenance, record)
        _warn_of_another_step(decoder)
        return decoder

    @classmethod
    def of(cls, decoder: "Decoder | Path | str") -> "Decoder":
        """A decoder as it is, or the one that `load` finds."""
        require_kind(decoder, Decoder | Path | str, "decoder", "a Decoder, or the path or name of a checkpoint")
        return decoder if isinstance(decoder, Decoder) else cls.load(decoder)

    @classmethod
    def load(cls, checkpoint: Path | str) -> "Decoder":
        """Open a decoder, without running any code from its file.

        Args:
            checkpoint: A file from `save` or from Lightning, a run folder, or the name of a packaged checkpoint.
        """
        path = find_checkpoint(checkpoint)
        stored = read_checkpoint(path)
        try:
            with torch.random.fork_rng(devices=[]):
                decoder = cls(stored["spec"], stored["provenance"], TrainingRecord.of(stored["record"]))
            decoder.load_state_dict(stored["state_dict"])
        except MyofuseError as error:
            raise MyofuseError(f"{path}: {error}") from error
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise MyofuseError(
                f"{path}: the decoder in it cannot be rebuilt ({error}). Upgrade myofuse, or use the version of your "
                "own blocks that it was trained with."
            ) from error
        return decoder.eval()

    def save(self, path: Path | str, *, body: Path | str | None = None) -> None:
        """Write one file, atomically.

        Args:
            path: The file, which holds all of the decoder unless there is a `body`.
            body: The checkpoint that it was adapted from. The file then holds only what is this person's own. `load`
                looks for the body where it is now, and then in the file's own folder.
        """
        self.require_fitted("be saved")
        path, shared = checked(Location, path, "path"), None if body is None else find_checkpoint(body)
        write_checkpoint(path, self.spec, self.state_dict(), self.provenance, self.record, shared)

    def changed(self, *, decision: Any = None, adapter: Any = None) -> "Decoder":
        """A copy with other decision rules or another adapter, which needs no training.

        Args:
            decision: As `model.decision`. An empty list gives the network's own output.
            adapter: As `model.adapter`.
        """
        rules = self.spec.get("decision", []) if decision is None else checked(Blocks, decision, "decision")
        copy, adapter = deepcopy(self), checked(Block | None, adapter, "adapter") or self.spec.get("adapter")
        copy.spec = _with_blocks(copy.spec, rules, adapter)
        copy.new_rules()  # so that a mistake shows now
        return copy

    @property
    def fit_settings(self) -> FitSettings:
        """Those of the recipe that it was built by."""
        return self.record.fit

    def predict(
        self,
        recording: Recording,
        *,
        vote: int = 1,
        reject_below: float | None = None,
        smooth_s: float = 0.0,
        follow: bool = False,
        strength: bool = False,
    ) -> pd.DataFrame:
        """A row for each window.

        Columns: `time` (of the window's last sample), then `predicted` and `probability_<class>`, or
        `<target>_predicted`, and last `valid`, which is false where a sensor had a gap or a masked sample. Invalid
        rows are empty, unless the decoder was trained to do without that sensor.

        Args:
            recording: With the decoder's modalities, at its rates.
            vote: Answer with the most frequent of this many latest gestures. This option and the next two replace
                the decoder's own decision rules.
            reject_below: A gesture less probable than this becomes "rejected".
            smooth_s: The time constant of a causal mean of the probabilities or targets.
            follow: Adapt along the way, causally and without labels, to electrodes that have turned, drifted or failed.
                `attrs["belief"]` of the table then has the fields of the last `Belief`. The decoder is left as it is.
            strength: Add a column `strength` before `valid`: how hard the gesture is made, from 0 to 1.
        """
        steadying = Postprocessing(vote, reject_below, smooth_s)
        return next(self.predict_each([recording], steadying, follow=follow, strength=strength))

    def predict_each(
        self,
        recordings: Iterable[Recording],
        postprocessing: Postprocessing | None = None,
        *,
        follow: bool = False,
        strength: bool = False,
    ) -> Iterator[pd.DataFrame]:
        """The table of `predict` for each recording in turn.

        Args:
            recordings: In the order in which they were made.
            postprocessing: Voting, rejection or smoothing.
            follow: What it learns carries on to the next recording, unless that has another subject or session.
            strength: As for `predict`.
        """
        self.require_head("predict")
        self.warn_if_unadapted()
        decoder, settings = self.for_inference(), Postprocessing.of(postprocessing or {})
        follow, strength = checked(bool, follow, "follow"), checked(bool, strength, "strength")
        require_kind(recordings, Iterable, "recordings", "a list of Recordings")
        scale = ScaleWatch(decoder)
        for _, session in groupby(recordings, _session_of):
            following = new_adapter(decoder) if follow else None
            meter = StrengthMeter(decoder, following.bad_channels if following else None) if strength else None
            for recording in session:
                frontends = self._frontends_for(recording.streams)
                scale.judge(streams := conform_streams(frontends, recording), recording.name)
                if following:
                    following.restart()
                    following.use_layouts(streams)
                else:
                    _warn_if_flat(streams, recording.name)
                frames = frames_of(frontends, self.step_s, streams, following.correct if following else None)
                projection = None if following else decoder.projection  # a follower looks at every channel
                batches = self.features_of(meter.watch(frames) if meter else frames, projection)
                if following:
                    table = Readout(following.decoder, settings, meter).table(following.paced(batches))
                    table.attrs["belief"] = vars(following.belief)
                    yield table
                else:
                    yield Readout(decoder, settings, meter).table(batches)

    def stream(
        self,
        *,
        vote: int = 1,
        reject_below: float | None = None,
        smooth_s: float = 0.0,
        stall_s: float | None = 0.5,
        follow: bool = False,
        strength: bool = False,
    ) -> "LiveDecoder[Decoder]":
        """A live decoder that gives the rows of `predict` as the samples arrive.

        Args:
            vote, reject_below, smooth_s, follow, strength: As for `predict`.
            stall_s: How long to wait for a sensor that has fallen silent; `None` is for ever.
        """
        self.require_head("stream")
        self.require_causal("stream")
        self.warn_if_unadapted()
        steadying, stall_s = Postprocessing(vote, reject_below, smooth_s), checked(Patience, stall_s, "stall_s")
        follow, strength = checked(bool, follow, "follow"), checked(bool, strength, "strength")
        return LiveDecoder(self.for_inference(), steadying, stall_s, follow, strength)

    def require_causal(self, action: str) -> None:
        if not self.causal:
            raise MyofuseError(
                f"This decoder is offline-only and cannot {action}: its zero-phase filters need samples from the "
                "future. Train it again with zero_phase=false."
            )

    def warn_if_unadapted(self) -> None:
        if self.record.is_only_pretrained and not self._warned_of_pretraining:
            log.warning("This decoder is only pretrained. Adapt it to the person with `myofuse transfer` first.")
            self._warned_of_pretraining = True

    def _frontends_for(self, available: Iterable[str]) -> dict[str, Frontend]:
        present = {name: frontend for name, frontend in self.frontends.items() if name in available}
        if not (present and self.network.handles_missing):
            return self.frontends
        for lost in self.frontends.keys() - present.keys():
            log.warning("There is no %s stream; decoding without it, with every row marked invalid.", lost)
        return present


def _with_blocks(spec: DecoderSpec, decision: Sequence[Block], adapter: Block | None) -> DecoderSpec:
    spec = spec.copy()
    spec.pop("decision", None)
    if decision:
        spec["decision"] = [DECISION_RULES.complete(each) for each in decision]
    if adapter:
        spec["adapter"] = ADAPTERS.complete(adapter)
    return spec


def _warn_of_another_step(decoder: Decoder) -> None:
    """Rows come at samples of the slowest sensor, so adding one can change their pace."""
    asked_s, rates = decoder.spec["step_s"], decoder.problem.rates
    alone_s = max(1, round(asked_s * max(rates.values()))) / max(rates.values())
    if asked_s and not math.isclose(decoder.step_s, alone_s, rel_tol=_STEP_TOLERANCE):
        slowest = min(rates, key=rates.__getitem__)
        log.warning(
            "The step is %.3g s, not %.3g s: it is a whole number of samples of the slowest sensor, %s at %g Hz. "
            "Set model.step_s to such a time.",
            *(decoder.step_s, asked_s, slowest, rates[slowest]),
        )


def _session_of(recording: Recording) -> tuple[str, str]:
    if not isinstance(recording, Recording):
        raise MyofuseError(
            "predict takes a Recording: myofuse.read(path), or Recording({'emg': Stream(samples, rate)})."
        )
    return recording.subject, recording.session


def _warn_if_flat(streams: Mapping[str, Stream], source: str) -> None:
    if "emg" in streams and (flat := flat_channels(streams["emg"])):
        log.warning("%s: the emg channels %s are flat, so the rows may be wrong.", source, ", ".join(flat))
