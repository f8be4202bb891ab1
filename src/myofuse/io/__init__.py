"""Reading a recording from a file whose format is recognised by its content."""

import logging
import math
from dataclasses import replace
from importlib import import_module
from itertools import compress
from numbers import Real
from pathlib import Path

import numpy as np

from myofuse.errors import MyofuseError
from myofuse.io.base import ReadOptions, parsing, same_rate
from myofuse.io.formats import recognise
from myofuse.recording import Recording, Stream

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
    path = Path(path).expanduser()
    if rate is not None and not (isinstance(rate, Real) and math.isfinite(rate) and rate > 0):
        raise MyofuseError(f"{path}: the rate must be a positive number of Hz, not {rate!r}.")
    with parsing(path, "file"):
        found = recognise(path)
    with parsing(path, found.kind):
        reader = getattr(import_module(f"{__name__}.{found.module}"), found.function)
        recording = reader(path, ReadOptions(rate, encoding, decimal))
    streams = {name: stream for name, stream in recording.streams.items() if math.prod(stream.samples.shape)}
    if not streams:
        raise MyofuseError(f"{path}: holds no samples. Export it again, with its signals.")
    if rate is not None and not any(same_rate(stream.rate, rate) for stream in streams.values()):
        stated = ", ".join(dict.fromkeys(f"{stream.rate:g}" for stream in streams.values()))
        logger.warning("%s: %g Hz was given, but the file states %s Hz, which is used.", path, rate, stated)
    streams = {name: count_masked(path, name, stream) for name, stream in streams.items()}
    return replace(recording, streams=streams, name=path.stem)


def count_masked(path: Path, name: str, stream: Stream) -> Stream:
    """Say how many samples are masked. Infinities are masked too."""
    samples = stream.samples
    if not isinstance(samples, np.ndarray) or samples.dtype.kind != "f" or (finite := np.isfinite(samples)).all():
        return stream
    masked = ~finite.reshape(*samples.shape[:2], -1).all(axis=2)
    channels = list(compress(stream.channels, masked.any(axis=0)))
    where = f" (in {', '.join(channels[:5])}{', ...' if len(channels) > 5 else ''})" if channels else ""
    logger.warning(
        "%s: %d of %d samples of '%s' are missing and masked%s.", path, masked.sum(), masked.size, name, where
    )
    return replace(stream, samples=np.where(finite, samples, np.nan)) if np.isinf(samples).any() else stream
