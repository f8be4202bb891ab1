"""What the page is told of a session. It is plain data, so that the page's process can do without torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from myofuse.core.recording import Stream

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


@dataclass(frozen=True)
class Status:
    sources: list[dict[str, str]] = field(default_factory=list)  # each one's name, state and cause
    streams: Mapping[str, Stream] = field(default_factory=dict)  # empty ones
    simulated: bool = False
    wearer_gestures: list[str] | None = None  # None without a simulated wearer
    decoder: DecoderFacts | None = None
    mismatch: str = ""
    follows: bool = False
    belief: Mapping[str, Any] | None = None
