"""The Decoder."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import pandas as pd
import torch

from myofuse.config.plain import Config, resolved
from myofuse.config.recipe import FitSettings, ModelSettings, Recipe
from myofuse.config.run import DataSettings, Postprocessing
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Stream
from myofuse.inference.adapters import new_adapter
from myofuse.inference.checkpoint import find_checkpoint, read_checkpoint, write_checkpoint
from myofuse.inference.framing import conform_streams, frames_of
from myofuse.inference.frontend import Frontend, flat_channels, plan_frontend, require_window
from myofuse.inference.pipeline import DecoderSpec, Pipeline
from myofuse.inference.readout import Readout
from myofuse.inference.streaming import LiveDecoder
from myofuse.inference.strength import StrengthMeter
from myofuse.models.base import NETWORKS

log = logging.getLogger(__name__)


class Decoder(Pipeline):
    """Everything between raw samples and predictions: filters, features, scaling, network and output names.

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
        protocol, provenance, inputs = DataSettings.named(example.dataset).as_config(), {}, {}
        if isinstance(model, str | Recipe):
            recipe = Recipe.named(model)
            model = replace(
                recipe.model, inputs={each: recipe.model.inputs[each] for each in recipe.modalities_of(example)}
            )
            protocol |= recipe.protocol
            provenance = {
                "experiment": recipe.name,
                "data": example.dataset,
                "fit": recipe.fit.as_config(),
                "descends": False,
            }
        model = ModelSettings.of(resolved(ModelSettings.of(model).as_config(), protocol))
        for name, settings in model.inputs.items():
            spec = inputs[name] = plan_frontend(stream := example.streams[name], settings)
            # Checked now, because features for a window given in milliseconds would not fit in memory.
            require_window(spec, stream, f"{example.name}: the {name} stream")
        network, names = NETWORKS.complete(model.network), [str(each) for each in outputs]
        whole = DecoderSpec(task=model.task, step_s=float(model.step_s), outputs=names, inputs=inputs, network=network)
        return cls(whole, provenance)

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
                decoder = cls(stored["spec"], stored["provenance"])
            decoder.load_state_dict(stored["state_dict"])
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise MyofuseError(
                f"{path}: the decoder in it cannot be rebuilt ({error}). Upgrade myofuse, or import the module that "
                "registers its custom blocks first."
            ) from error
        return decoder.eval()

    def save(self, path: Path | str) -> None:
        """Write one file, atomically, that holds all of it."""
        self.require_fitted("be saved")
        write_checkpoint(Path(path), self.spec, self.state_dict(), self.provenance)

    @property
    def fit_settings(self) -> FitSettings:
        """Those of the recipe that it was built by."""
        return FitSettings.of(self.provenance.get("fit", {}))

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
            vote: Answer with the most frequent of this many latest gestures.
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
        self.require_fitted("predict")
        self._warn_if_unadapted()
        decoder, settings = self.for_inference(), Postprocessing.of(postprocessing or {})
        for _, wear in groupby(recordings, _wear_of):
            following = new_adapter(decoder) if follow else None
            meter = StrengthMeter(decoder, following.bad_channels if following else tuple) if strength else None
            for recording in wear:
                frontends = self._frontends_for(recording.streams)
                streams = conform_streams(frontends, recording)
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
        self.require_fitted("stream")
        self.require_causal("stream")
        self._warn_if_unadapted()
        return LiveDecoder(
            self.for_inference(), Postprocessing(vote, reject_below, smooth_s), stall_s, follow, strength
        )

    def require_causal(self, action: str) -> None:
        if not self.causal:
            raise MyofuseError(
                f"This decoder is offline-only and cannot {action}: its zero-phase filters need samples from the "
                "future. Train it again with zero_phase=false."
            )

    def _warn_if_unadapted(self) -> None:
        pretrained = self.provenance.get("fit", {}).get("scale_each_subject") and "parent" not in self.provenance
        if pretrained and not self._warned_of_pretraining:
            log.warning("This decoder is only pretrained. Adapt it to the person with `myofuse transfer` first.")
            self._warned_of_pretraining = True

    def _frontends_for(self, available: Iterable[str]) -> dict[str, Frontend]:
        present = {name: frontend for name, frontend in self.frontends.items() if name in available}
        if not (present and self.network.handles_missing):
            return self.frontends
        for lost in self.frontends.keys() - present.keys():
            log.warning("There is no %s stream; decoding without it, with every row marked invalid.", lost)
        return present


def _wear_of(recording: Recording) -> tuple[str, str]:
    if not isinstance(recording, Recording):
        raise MyofuseError(
            "predict takes a Recording: myofuse.read(path), or Recording({'emg': Stream(samples, rate)})."
        )
    return recording.subject, recording.session


def _warn_if_flat(streams: Mapping[str, Stream], source: str) -> None:
    if "emg" in streams and (flat := flat_channels(streams["emg"])):
        log.warning("%s: the emg channels %s are flat, so the rows may be wrong.", source, ", ".join(flat))
