"""Streams of any other sensor, such as an IMU: which columns of a manifest are one, and which channels."""

import re
from collections.abc import Container, Mapping

from myofuse.core.recording import Stream
from myofuse.datasets.manifest.vocabulary import COLUMNS, STREAMS, identity, misspelt
from myofuse.io.base import Columns
from myofuse.io.sorting import Place
from myofuse.io.titles import kind_of

# These need no companion column to be taken for a stream. Each has the kinds of channel that belong to it.
SENSORS = {
    "imu": ("accelerometer", "gyroscope", "magnetometer", "orientation"),
    "force": ("force",),
    **{kind: (kind,) for kind in ("accelerometer", "gyroscope", "magnetometer")},
}


def is_sensor_name(name: str, present: Container[str]) -> bool:
    """Whether a stream may be called so: it must not be a slip for a column that is not `present`."""
    absent = [column for column in COLUMNS if column not in present]
    is_slip = misspelt(name, absent) or any(sorted(name) == sorted(each) for each in STREAMS if each in absent)
    return bool(re.fullmatch(r"[a-z][a-z0-9_]*", name)) and name not in COLUMNS and not is_slip


def sensor_channels(name: str, streams: Mapping[str, Stream]) -> list[Place]:
    """Those that their stream, their stated type, their unit or their title says are this sensor's."""
    kinds, found = {name, *SENSORS.get(name, ())}, []
    for key, stream in streams.items():
        for place, title in enumerate(stream.channels if len(stream.samples.shape) == 2 else ()):
            unit, stated = (stream.units[place], stream.stated[place]) if isinstance(stream, Columns) else ("", "")
            kind = stated or kind_of(title, unit or stream.unit)
            if kinds & {key, kind} or (kind in ("", "other") and identity(title).startswith(identity(name))):
                found.append(Place(key, place))
    return found


def sensors_in(streams: Mapping[str, Stream]) -> dict[str, list[str]]:
    """The titles of the channels that a manifest could list as `imu` or `force`."""
    found = {name: sensor_channels(name, streams) for name in ("imu", "force")}
    return {name: [streams[key].channels[at] for key, at in places] for name, places in found.items() if places}
