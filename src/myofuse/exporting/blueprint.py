"""A decoder taken apart into what an export of the whole of it must repeat."""

import math
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.features import filters
from myofuse.features.base import Stage
from myofuse.inference import rules
from myofuse.inference.decoder import Decoder
from myofuse.inference.framing import Framer
from myofuse.inference.strength import StrengthMeter, gives_levels

NO_COMMAND = -1
_MIXING = (filters.Channels, filters.Derivation, filters.Neighbours)
_RULES = (rules.Smooth, rules.Reject, rules.Vote, rules.Latch, rules.Deadband, rules.RateLimit)


# Every packaged stage of sEMG is made of these four steps. Each takes a flat sample of `width` values.
class Mix(NamedTuple):
    width: int
    weights: np.ndarray  # (width, outputs)


class Rectify(NamedTuple):
    width: int


class Sections(NamedTuple):
    width: int
    sections: np.ndarray  # (sections, 6), as SciPy has them
    unit_state: np.ndarray  # (sections, 2), after an input of one for ever


class Averages(NamedTuple):
    width: int
    weights: np.ndarray  # (averages, 2): rising and falling
    starting: int


Step = Mix | Rectify | Sections | Averages


class Blueprint:
    """It holds a copy of the decoder, which an export may change. `language` names the format in refusals."""

    def __init__(self, decoder: Decoder | Path | str, language: str) -> None:
        self.language, decoder = language, Decoder.of(decoder)
        decoder.require_head("be exported")
        decoder.require_causal("be exported")
        decoder.warn_if_unadapted()
        self.decoder = decoder = deepcopy(decoder).cpu().eval()
        for modality, frontend in decoder.frontends.items():
            if modality != "emg" or len(frontend.shape) != 1:
                self.refuse("input", modality, "It takes channels of sEMG alone: train with data.modalities=[emg].")
        self.frontend = frontend = decoder.frontends["emg"]
        framer = Framer(decoder.frontends, decoder.step_s)
        self.stride, self.spoilt = framer.stride, framer.tracks["emg"].spoilt
        self.channels, self.width = frontend.shape[0], math.prod(frontend.staged_shape)
        self.steps = list(self._steps())
        self.rules = decoder.new_rules()
        for spec, rule in zip(decoder.spec.get("decision", []), self.rules, strict=True):
            if type(rule) not in _RULES:
                self.refuse("decision rule", spec["name"], "Take it out with decoder.changed(decision=[...]).")
        self.has_classes, self.gives_levels = decoder.task_type.has_classes, gives_levels(frontend)
        self.meter = StrengthMeter(decoder) if self.has_classes else None
        # A command is a place in these. A decoder that was taught other movements has "rejected" among its outputs.
        self.commands = list(dict.fromkeys([*decoder.outputs, REJECTED])) if self.has_classes else []
        self.rejected = self.commands.index(REJECTED) if self.has_classes else NO_COMMAND

    def refuse(self, kind: str, name: str, remedy: str, language: str = "") -> NoReturn:
        raise MyofuseError(f"The {kind} '{name}' cannot be exported as {language or self.language}. {remedy}")

    def _steps(self) -> Iterator[Step]:
        shape = self.frontend.shape
        for spec, stage in zip(self.frontend.spec["stages"], self.frontend.new_stages(), strict=True):
            if type(stage) not in (*_MIXING, filters.Butterworth, filters.Envelope, filters.Averages):
                self.refuse("stage", spec["name"], "Use packaged stages, or filter the recordings before training.")
            width = math.prod(shape)
            responses = stage(np.eye(width).reshape(width, *shape))
            yield from _steps_of(stage, responses.reshape(width, -1))
            shape = responses.shape[1:]


def _steps_of(stage: Stage, responses: np.ndarray) -> Iterator[Step]:
    """`responses` are the stage's to each value alone."""
    width = len(responses)
    if isinstance(stage, filters.Envelope):
        yield from [Rectify(width), *_steps_of(stage.lowpass, responses)] if stage.rectify else []
    elif isinstance(stage, filters.Butterworth):
        yield from [] if stage.sections is None else [Sections(width, stage.sections, stage.unit_state)]
    elif isinstance(stage, filters.Averages):
        yield Averages(width, stage.weights, stage.starting)
    elif not np.array_equal(responses, np.eye(width)):
        yield Mix(width, responses)
