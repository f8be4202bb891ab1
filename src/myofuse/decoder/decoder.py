"""The Decoder."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from myofuse.decoder.checkpoint import find_checkpoint, read_checkpoint, write_checkpoint
from myofuse.decoder.framing import Framer, Frames, conform_streams, frames_of
from myofuse.decoder.frontend import Frontend, plan_frontend
from myofuse.decoder.live import LiveDecoder
from myofuse.decoder.readout import FeatureBatch, Postprocessing, Readout
from myofuse.errors import MyofuseError
from myofuse.models.base import NETWORKS, Inputs, Problem, Task
from myofuse.recording import Recording

log = logging.getLogger(__name__)


class Decoder(nn.Module):
    """Everything between raw samples and predictions. `spec` describes it in plain data and is stored with it."""

    target_minimum: Tensor
    target_range: Tensor
    _warned_of_pretraining = False

    def __init__(self, spec: Mapping[str, Any], provenance: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.spec, self.provenance = dict(spec), dict(provenance or {})
        self.task: Task = spec["task"]
        self.outputs: list[str] = list(spec["outputs"])
        self.frontends = {name: Frontend(name, each) for name, each in spec["inputs"].items()}
        self.inputs = nn.ModuleDict(self.frontends)
        self.step_s = Framer(self.frontends, spec["step_s"]).step_s
        shapes = {name: frontend.feature_shape for name, frontend in self.frontends.items()}
        self.network = NETWORKS.build(spec["network"], Problem(self.task, shapes, tuple(self.outputs), self.step_s))
        self.register_buffer("target_minimum", torch.zeros(len(self.outputs)))
        self.register_buffer("target_range", torch.ones(len(self.outputs)))

    @classmethod
    def for_data(cls, model: Mapping[str, Any], example: Recording, outputs: Sequence[str]) -> "Decoder":
        """An unfitted decoder from a model's config, with its rates and shapes taken from a recording."""
        if not model["step_s"] >= 0:
            raise MyofuseError(f"step_s={model['step_s']} is out of range. Use seconds, or 0 for every sample.")
        for name, each in model["inputs"].items():
            stream = example.streams[name]
            # Checked now, because features for a window given in milliseconds would not fit in memory.
            if not each.get("pad") and round(each.get("window_s", 0) * stream.rate) > len(stream):
                raise MyofuseError(
                    f"{example.name}: the {name} stream ({stream.duration_s:.3g} s) is shorter than one window of "
                    f"{each['window_s']:g} s. Leave the recording out or use a shorter window."
                )
        return cls(
            {
                "task": model["task"],
                "step_s": float(model["step_s"]),
                "outputs": list(outputs),
                "inputs": {name: plan_frontend(example.streams[name], each) for name, each in model["inputs"].items()},
                "network": NETWORKS.complete(model["network"]),
            }
        )

    @classmethod
    def load(cls, checkpoint: Path | str) -> "Decoder":
        """Open a checkpoint file, a run folder, or one of the packaged checkpoints by name."""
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
        write_checkpoint(Path(path), self.spec, self.state_dict(), self.provenance)

    @property
    def causal(self) -> bool:
        return all(frontend.causal for frontend in self.frontends.values())

    def forward(self, features: Inputs) -> Tensor:
        """{modality: (batch, time, *features)} -> (batch, time - context + 1, outputs), as the network gives them."""
        return self.network({name: frontend(features[name]) for name, frontend in self.frontends.items()})

    def interpret(self, outputs: Tensor) -> Tensor:
        """The network's outputs as class probabilities, or as targets in their own units."""
        if self.task == "classification":
            return outputs.softmax(-1)
        return torch.addcmul(self.target_minimum, outputs, self.target_range)

    def predict(
        self, recording: Recording, *, vote: int = 1, reject_below: float | None = None, smooth_s: float = 0.0
    ) -> pd.DataFrame:
        """A row for each window.

        Columns: `time` (of the window's last sample), then `predicted` and `probability_<class>`, or
        `<target>_predicted`, and last `valid`, which is false where a sensor had a gap or a masked sample. Invalid
        rows are empty, unless the decoder was trained to do without that sensor.
        """
        if not isinstance(recording, Recording):
            raise MyofuseError(
                "predict takes a Recording: myofuse.read(path), or Recording({'emg': Stream(samples, rate)})."
            )
        self._warn_if_unadapted()
        frontends = self._frontends_for(recording.streams)
        streams = conform_streams(frontends, recording)
        if "emg" in streams and (flat := np.ptp(streams["emg"].samples[:], axis=0) == 0).any():
            names = ", ".join(np.array(streams["emg"].channels)[flat])
            log.warning("%s: the emg channels %s are flat, so the rows may be wrong.", recording.name, names)
        frames = frames_of(frontends, self.step_s, streams)
        return Readout(self.eval().cpu(), Postprocessing(vote, reject_below, smooth_s)).table(self.features_of(frames))

    def stream(
        self, *, vote: int = 1, reject_below: float | None = None, smooth_s: float = 0.0, stall_s: float | None = 0.5
    ) -> LiveDecoder:
        """A live decoder that gives the rows of `predict` as the samples arrive."""
        self.require_causal("stream")
        self._warn_if_unadapted()
        return LiveDecoder(self.eval().cpu(), Postprocessing(vote, reject_below, smooth_s), stall_s)

    def require_causal(self, action: str) -> None:
        if not self.causal:
            raise MyofuseError(
                f"This decoder is offline-only and cannot {action}: its zero-phase filters need samples from the "
                "future. Train it again with zero_phase=false."
            )

    def features_of(self, frames: Iterable[Frames]) -> Iterator[FeatureBatch]:
        for batch in frames:
            features = {name: windows.features() for name, windows in batch.windows.items()}
            sound = {name: windows.sound for name, windows in batch.windows.items()}
            for lost in self.frontends.keys() - features.keys():
                features[lost] = torch.full((len(batch.times), *self.frontends[lost].feature_shape), torch.nan)
                sound[lost] = np.zeros(len(batch.times), dtype=bool)
            yield batch.times, features, sound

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
