"""What `predict`, `replay` and `live` share: a checkpoint, its input, and post-processing."""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myofuse.cli.reading import add_answers, answers

if TYPE_CHECKING:
    from myofuse.core.recording import Recording
    from myofuse.inference.decoder import Decoder


def decoding_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"myofuse {command}", description=description)
    parser.add_argument("checkpoint", help="a file, a run folder, or the name of a packaged checkpoint")
    parser.add_argument("input", type=Path, help="a recording, or a folder with a recordings.csv")
    add_reading(parser)
    add_steadying(parser)
    return parser


def add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rate", type=float, metavar="HZ", help="where the file has none; default: the decoder's")
    parser.add_argument("--encoding", help="the code page of a text file, where it is ambiguous")
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark, where it is ambiguous")
    add_answers(parser)


def add_steadying(parser: argparse.ArgumentParser, can_follow: bool = True) -> None:
    parser.add_argument("--vote", type=int, default=1, metavar="N", help="the most frequent of the latest N gestures")
    parser.add_argument("--reject-below", type=float, metavar="P", help="reject a gesture less probable than P")
    parser.add_argument("--smooth", type=float, default=0.0, metavar="S", help="causal smoothing, in seconds")
    following = "adapt without labels to a turned band, drift and bad channels"
    parser.add_argument("--follow", action="store_true", help=following if can_follow else argparse.SUPPRESS)


def postprocessing(options: argparse.Namespace) -> dict[str, Any]:
    return {"vote": options.vote, "reject_below": options.reject_below, "smooth_s": options.smooth}


def described(belief: Mapping[str, Any]) -> str:
    """The fields of a `Belief`, in a few words."""
    facts = [f"{name} is bad ({cause})" for name, cause in belief["bad_channels"].items()]
    if belief.get("mirrored") is not None:  # a pretrained decoder, which has never seen the band lie otherwise
        mirrored = " and mirrored," * belief["mirrored"]
        facts.append(f"turned by {belief['turn_deg'] or 0:.0f} degrees{mirrored} against its pretraining")
    elif belief["turn_deg"] is not None:
        facts.append(f"turned by {belief['turn_deg']:.0f} degrees")
    elif belief["shift"]:
        facts.append("shifted by {:.2g} electrodes along and {:.2g} across".format(*belief["shift"]))
    if belief["video_shift_px"]:
        facts.append("video moved {} pixels down and {} right".format(*belief["video_shift_px"]))
    return ", ".join([*facts, "settled" if belief["settled"] else "not settled"])


def input_recordings(options: argparse.Namespace, decoder: "Decoder | None" = None) -> Iterator["Recording"]:
    from myofuse.datasets.manifest import read_inputs
    from myofuse.io.base import ReadOptions

    expected = {name: frontend.example for name, frontend in decoder.frontends.items()} if decoder else None
    reading = ReadOptions(options.rate, options.encoding, options.decimal, **answers(options))
    return read_inputs(options.input, reading, expected)
