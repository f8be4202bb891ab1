"""Reading a recording from a file whose format is recognised by its content."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording
from myofuse.io.base import ReadOptions, as_path, same_rate
from myofuse.io.failures import parsing
from myofuse.io.formats import READERS, recognise
from myofuse.io.masking import count_masked
from myofuse.io.sorting import sorted_streams

__all__ = ["READERS", "ReadOptions", "read"]

logger = logging.getLogger(__name__)


def read(
    path: Path | str, rate: float | None = None, *, encoding: str | None = None, decimal: str | None = None
) -> Recording:
    """Read a file, or a folder of images. docs/formats.md lists formats and stream names.

    Args:
        path: Its format is recognised by its content.
        rate: In Hz. It is needed only where the file states none.
        encoding, decimal: The code page and the decimal mark, where a text file leaves them ambiguous.

    Example:
        >>> np.savetxt("trial.csv", np.random.default_rng(0).normal(size=(500, 8)), delimiter=",")
        >>> myofuse.read("trial.csv", rate=1000).streams["emg"].samples.shape
        (500, 8)
    """
    options, path = ReadOptions(rate, encoding, decimal), as_path(path, "path")
    recording, rate = read_unsorted(path, options), options.rate
    with parsing(path, "recording"):
        streams = sorted_streams(path, recording.streams)
    if rate is not None and not any(same_rate(stream.rate, rate) for stream in streams.values()):
        stated = ", ".join(dict.fromkeys(f"{stream.rate:g}" for stream in streams.values()))
        logger.warning("%s: %g Hz was given, but the file states %s Hz, which is used.", path, rate, stated)
    streams = {name: count_masked(path, name, stream, recording.events) for name, stream in streams.items()}
    return replace(recording, streams=streams)


def read_unsorted(path: Path, options: ReadOptions) -> Recording:
    """With the channels as the format's reader groups them."""
    found = recognise(path)
    with parsing(path, found.kind):
        recording = found.read(path, options)
    if not isinstance(recording, Recording):
        raise MyofuseError(f"{path}: the reader '{found.name}' gave a {type(recording).__name__}. Return a Recording.")
    streams = {name: stream for name, stream in recording.streams.items() if math.prod(stream.samples.shape)}
    if not streams:
        raise MyofuseError(f"{path}: holds no samples. Export it again, with its signals.")
    return replace(recording, streams=streams, name=path.stem)
