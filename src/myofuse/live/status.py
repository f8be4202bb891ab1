"""What the page is told of a session. It is plain data, so that the page's process can do without torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED, Stream

OFF_RATE = "off its rate"  # a source's state, beside waiting, live and stalled


@dataclass(frozen=True)
class DecoderFacts:
    name: str
    has_classes: bool
    outputs: list[str]
    lowest: list[float]  # of each target in training
    ranges: list[float]
    cannot_follow: str | None  # why not
    resting: list[str] = field(default_factory=list)  # the gestures that stand for rest
    unit: str = ""  # of the targets
    is_only_pretrained: bool = False

    @property
    def commands(self) -> list[str]:
        """The outputs that can move something."""
        return [each for each in self.outputs if each not in self.resting and each != REJECTED]


@dataclass(frozen=True)
class Status:
    sources: list[dict[str, str]] = field(default_factory=list)  # each one's name and state
    streams: Mapping[str, Stream] = field(default_factory=dict)  # empty ones
    simulated: bool = False
    wearer_gestures: list[str] | None = None  # None without a simulated wearer
    decoder: DecoderFacts | None = None
    problems: list[str] = field(default_factory=list)
    follows: bool = False
    belief: Mapping[str, Any] | None = None
    rules: list[dict[str, Any]] = field(default_factory=list)  # the decision rules in force
    steadiness: float | None = None  # if they are the slider's
    loading: str = ""  # the name of a decoder that is about to take over

    @property
    def off_rate(self) -> str:
        names = " and ".join(each["name"] for each in self.sources if each["state"] == OFF_RATE)
        return names and f"{names} is off its rate, so its samples would not fit the prompts. Check --rate and speed=."

    @property
    def silence(self) -> str:
        names = " and ".join(each["name"] for each in self.sources if each["state"] not in ("live", OFF_RATE))
        return names and f"No samples came from {names}. Check the device."

    def live_streams(self) -> Mapping[str, Stream]:
        """It raises unless they could be recorded now."""
        if problem := self.off_rate or self.silence:
            raise MyofuseError(problem)
        if not self.streams:
            raise MyofuseError("There are no samples yet. Check the device.")
        return self.streams
