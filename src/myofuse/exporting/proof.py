"""Test vectors, and how well an export's rows agree with those of `Decoder.predict`."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from myofuse.core.errors import MyofuseError
from myofuse.core.files import write_text
from myofuse.core.recording import Recording, Stream, listed
from myofuse.exporting.blueprint import NO_COMMAND, Blueprint
from myofuse.inference.amplitude import usual_amplitudes
from myofuse.inference.framing import stream_for
from myofuse.inference.frontend import require_window

TOLERANCE = 1e-3  # of an output's range
# Rounding may tip a row that lies on the edge between two gestures, so a few may differ. A fault spoils far more.
_LEAST_AGREEING = 0.99
_BURSTS, _ROWS_A_BURST, _LOSSES = 24, 10, 6
_LARGEST = 1e15
_ANY_AMPLITUDE = (1e-6, 1e3)  # from volts to a converter's counts

# (time, channels) -> a row for each decision, with the `columns`
Run = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Agreement:
    """Of an export with Python.

    Attributes:
        rows: How many were compared.
        same_commands: The share with the same command; for motion, 1.
        agreeing: The share whose command is the same, and whose values and strength are within 0.1 % of their range.
        largest_difference: Of any probability or target, as a share of its range.
    """

    rows: int
    same_commands: float
    agreeing: float
    largest_difference: float


def columns(blueprint: Blueprint) -> list[str]:
    values = [f"value_{index}" for index in range(len(blueprint.decoder.outputs))]
    return ["sample", "valid", *(["command", "strength"] if blueprint.has_classes else []), *values]


def python_rows(blueprint: Blueprint, samples: np.ndarray) -> np.ndarray:
    decoder, spec = blueprint.decoder, blueprint.frontend.spec
    emg = Stream(samples, spec["rate_hz"], spec["channels"], spec["unit"])
    with quiet():  # made-up samples may look flat or out of scale
        table = decoder.predict(Recording({"emg": emg}), strength=blueprint.has_classes)
    rows = [(table["time"] * spec["rate_hz"]).round(), table["valid"]]
    if blueprint.has_classes:
        places = {name: place for place, name in enumerate(blueprint.commands)}
        rows += [[places.get(name, NO_COMMAND) for name in table["predicted"]], table["strength"]]
    first = 1 + blueprint.has_classes  # by place, as a gesture may have any name
    return np.column_stack([*rows, table.iloc[:, first : first + len(decoder.outputs)]]).astype(np.float64)


def made_up_samples(blueprint: Blueprint) -> np.ndarray:
    """Bursts of noise from rest to full effort, each with another pattern across the channels, and lost samples."""
    rng, frontend = np.random.default_rng(0), blueprint.frontend
    quiet_level, active_level = (known := usual_amplitudes(blueprint.decoder)) or _ANY_AMPLITUDE
    length = _ROWS_A_BURST * blueprint.stride + frontend.length
    levels = np.geomspace(quiet_level, 2 * active_level, _BURSTS)
    if known:  # or a filter would ring from one burst into the next, which may be a billion times fainter
        rng.shuffle(levels)
    gains = levels[:, None] * np.exp(0.5 * rng.standard_normal((_BURSTS, blueprint.channels)))
    noise = rng.standard_normal((_BURSTS * length, blueprint.channels))
    samples = ((1 + 0.2 * noise).clip(0) if frontend.spec["is_envelope"] else noise) * gains.repeat(length, axis=0)
    for burst in range(1, _BURSTS, _BURSTS // _LOSSES):
        samples[burst * length + rng.integers(length // 2), rng.integers(blueprint.channels)] = np.nan
    return samples.astype(np.float32)


def joined_samples(blueprint: Blueprint, recordings: Iterable[Recording]) -> np.ndarray:
    """Their sEMG end to end, with the decoder's channels and in its unit. One may be shorter than a window."""
    frontend, pieces = blueprint.frontend, []
    for recording in listed(recordings):
        if (stream := stream_for(frontend, recording)) is None:
            raise MyofuseError(f"{recording.name}: it has no emg to check the export on. Choose other recordings.")
        pieces.append(frontend.conform(stream, recording.name).samples[:])
    samples = np.concatenate(pieces, dtype=np.float32)
    if (np.abs(samples[np.isfinite(samples)]) > _LARGEST).any():
        raise MyofuseError(
            f"The emg of the recordings has samples beyond {_LARGEST:g}, whose squares overflow. Mask them as NaN."
        )
    require_window(frontend.spec, Stream(samples, frontend.rate_hz), f"{recording.name}: the emg stream")
    return samples


def agreement_of(blueprint: Blueprint, given: np.ndarray, expected: np.ndarray) -> Agreement:
    # No rounding can change when a row comes, or whether it is valid.
    if not (np.array_equal(given[:, :2], expected[:, :2]) and np.array_equal(np.isnan(given), np.isnan(expected))):
        return Agreement(len(expected), 0.0, 0.0, np.inf)
    exact, ranges = 2 + blueprint.has_classes, blueprint.decoder.target_range.numpy()
    same = (given[:, :exact] == expected[:, :exact]).all(1)
    differences = np.nan_to_num(np.abs(given - expected))
    differences[:, -len(ranges) :] /= ranges
    agreeing = same & (differences[:, exact:] <= TOLERANCE).all(1)
    return Agreement(len(same), float(same.mean()), float(agreeing.mean()), float(differences[:, -len(ranges) :].max()))


class Proof:
    """What Python makes of made-up samples, which are the test vectors, and of any real recordings."""

    def __init__(self, blueprint: Blueprint, recordings: Iterable[Recording] | None) -> None:
        self._blueprint, self._samples = blueprint, [made_up_samples(blueprint)]
        if recordings is not None:
            self._samples.append(joined_samples(blueprint, recordings))
        self._rows = [python_rows(blueprint, each) for each in self._samples]

    def check(self, run: Run, remedy: str) -> Agreement:
        """The agreement on the recordings, or without any on the test vectors. A poor one on either is an error."""
        for samples, expected in zip(self._samples, self._rows, strict=True):
            agreement = agreement_of(self._blueprint, run(samples), expected)
            if agreement.agreeing >= _LEAST_AGREEING:
                continue
            how = "which rows are valid"
            if np.isfinite(largest := agreement.largest_difference):
                how = f"{1 - agreement.agreeing:.1%} of {agreement.rows} rows, by up to {largest:.2g} of the range"
            raise MyofuseError(
                f"The export as {self._blueprint.language} and Python differ in {how}, so nothing was written. {remedy}"
            )
        return agreement

    def agreement_with(self, other: Blueprint) -> Agreement:
        """Of another decoder's rows, on the recordings or without any on the test vectors."""
        return agreement_of(other, self._rows[-1], python_rows(other, self._samples[-1]))

    def write_vectors(self, folder: Path) -> list[Path]:
        rows = pd.DataFrame(self._rows[0], columns=columns(self._blueprint))
        write_text(samples_path := folder / "samples.csv", as_text(self._samples[0]))
        write_text(
            rows_path := folder / "rows.csv",
            rows.to_csv(index=False, float_format="%.9g", na_rep="nan", lineterminator="\n"),
        )
        return [samples_path, rows_path]


def require_room(*folders: Path) -> None:
    for folder in folders:
        if folder.exists() and not folder.is_dir():
            raise MyofuseError(
                f"{folder}: is a file, where the export needs a folder. Move it, or choose another place."
            )


def as_text(samples: np.ndarray) -> str:
    """With the nine digits that give each float32 back exactly."""
    np.savetxt(text := io.StringIO(), samples, "%.9g", ",")
    return text.getvalue()


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
