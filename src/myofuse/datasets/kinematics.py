"""Finger joint angles from motion-capture markers."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from myofuse.core.checks import Amount, checked
from myofuse.core.errors import MyofuseError, name_choices, require_kind
from myofuse.core.recording import TIME_TOLERANCE_S, Stream

Fingers = Annotated[Mapping[str, Sequence[str]], "{index: [base, knuckle, phalanx_end], ...}"]

_JOINTS = ("cmc", "mcp", "pip")


def mcp_angles(markers: Stream, fingers: Fingers | None = None, smooth_s: float = 1 / 6) -> Stream:
    """Degrees between each finger's metacarpal and proximal phalanx: (time, markers, 3) -> (time, fingers).

    `fingers` maps a target name to its three markers: the metacarpal's base, the knuckle and the phalanx's end. The
    default is every finger with markers named `<finger>_cmc`, `_mcp` and `_pip`, in any case. A straight finger is 0;
    three points give no sign, so hyperextension reads as flexion. The moving mean over `smooth_s` is centred, so it
    adds no delay, and a frame that lacks a marker stays NaN.
    """
    require_kind(markers, Stream, "markers", "a Stream, such as recording.streams['markers']")
    if len(markers.samples.shape) != 3 or markers.samples.shape[2] != 3:
        raise MyofuseError(f"Markers must have the shape (time, markers, 3), not {markers.samples.shape}.")
    smooth_s = checked(Amount, smooth_s, "smooth_s")
    fingers = checked(Fingers | None, fingers, "fingers") or _named_fingers(markers.channels)
    columns = np.array([_columns(finger, names, markers.channels) for finger, names in fingers.items()])
    points = np.asarray(markers.samples[:])[:, columns].astype(np.float64)  # (time, fingers, joints, 3)
    metacarpal, phalanx = points[:, :, 1] - points[:, :, 0], points[:, :, 2] - points[:, :, 1]
    sine = np.linalg.norm(np.cross(metacarpal, phalanx), axis=-1)
    cosine = (metacarpal * phalanx).sum(axis=-1)
    # Both vanish only where two markers coincide, which leaves a bone without direction.
    degrees = np.where((sine == 0) & (cosine == 0), np.nan, np.degrees(np.arctan2(sine, cosine)))
    smoothed = _moving_mean(degrees, markers.times, smooth_s).astype(np.float32)
    return Stream(smoothed, markers.rate, list(fingers), "deg", markers.start_s, markers.timestamps)


def _plain(marker: str) -> str:
    """Without case, and without the `Subject:` prefix that Vicon adds."""
    return marker.rpartition(":")[2].strip().lower()


def _named_fingers(markers: Sequence[str]) -> dict[str, list[str]]:
    knuckles = (re.fullmatch(r"(.+)_mcp", _plain(marker)) for marker in markers)
    candidates = {match[1]: [f"{match[1]}_{joint}" for joint in _JOINTS] for match in knuckles if match}
    present = set(map(_plain, markers))
    fingers = {finger: names for finger, names in candidates.items() if present.issuperset(names)}
    if not fingers:
        raise MyofuseError(
            "No finger has markers named <finger>_cmc, <finger>_mcp and <finger>_pip. "
            f"Give each finger its three markers from: {', '.join(markers)}."
        )
    return fingers


def _columns(finger: str, names: Sequence[str], markers: Sequence[str]) -> list[int]:
    if len(names) != len(_JOINTS) or len(set(names)) != len(_JOINTS):
        raise MyofuseError(
            f"The finger '{finger}' needs three different markers (metacarpal base, knuckle, phalanx end), not {names}."
        )
    columns = []
    for name in names:
        exact = [index for index, marker in enumerate(markers) if marker == name]
        matches = exact or [index for index, marker in enumerate(markers) if _plain(marker) == str(name).lower()]
        if len(matches) != 1:
            cause = "fits several markers" if matches else "is not among the markers"
            raise MyofuseError(f"'{name}', of the finger '{finger}', {cause}. {name_choices(name, markers)}")
        columns.append(matches[0])
    return columns


def _moving_mean(values: np.ndarray, times: np.ndarray, width_s: float) -> np.ndarray:
    """The mean of the known values within half a width of each time, so that dropped frames do not widen it."""
    known = np.isfinite(values)
    reach_s = width_s / 2 + TIME_TOLERANCE_S
    first, stop = np.searchsorted(times, times - reach_s), np.searchsorted(times, times + reach_s)
    sums, counts = (np.pad(part, ((1, 0), (0, 0))).cumsum(axis=0) for part in (np.where(known, values, 0), known))
    return np.where(known, (sums[stop] - sums[first]) / np.maximum(counts[stop] - counts[first], 1), np.nan)
