"""PLUX OpenSignals: what its sensors measure, and its HDF5 files. Samples stay the converter's numbers."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from myofuse.core.recording import Recording, natural_order
from myofuse.io.base import Channel, join_channels
from myofuse.io.failures import array_in, number_in
from myofuse.io.titles import COUNTER, DIGITAL, kind_of
from myofuse.io.variables import VALUES, texts_of


def sensor_kind(sensor: str) -> str:
    """'' for a port that was left as RAW or CUSTOM."""
    name = re.sub(r"BIT(?:REV)?$|/.*", "", sensor.upper())
    if re.fullmatch(r"RAW|CUSTOM|UNKNOWN|", name):
        return ""
    return "accelerometer" if name == "XYZ" else kind_of(name.lower()) or "other"


def column_kinds(device: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The titles and kinds of a device's columns in a text file: a counter, digital lines, and one for each sensor."""
    titles, sensors = list(device["column"]), device["sensor"]
    first = len(titles) - len(sensors)
    yield from ((title, COUNTER if title == "nSeq" else DIGITAL) for title in titles[:first])
    labels = device["label"] if len(device.get("label", ())) == len(sensors) else titles[first:]
    yield from zip(map(str, labels), map(sensor_kind, sensors), strict=True)


def devices_of(content: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    groups = [group for group in content.values() if isinstance(group, Mapping)]
    return [group for group in groups if "sampling rate" in group and isinstance(group.get("raw"), Mapping)]


def read_devices(devices: list[Mapping[str, Any]]) -> Recording:
    """Without the counter, and the summaries under `support` by which the program draws."""
    found = []
    for device in devices:
        rate = number_in(device, "sampling rate", positive=True)
        for group in (name for name in ("raw", "digital") if isinstance(device.get(name), Mapping)):
            for key in sorted(device[group].keys() - {"nSeq"}, key=natural_order):
                node = device[group][key] if isinstance(device[group][key], Mapping) else {VALUES: device[group][key]}
                label, sensor = ("".join(texts_of(node.get(fact, ""))) for fact in ("label", "sensor"))
                kind = sensor_kind(sensor) if group == "raw" else DIGITAL
                found.append((label or key, kind, array_in(node, VALUES).ravel(), rate))
    # Devices stop a few samples apart.
    duration_s = min((len(samples) / rate for _, _, samples, rate in found if len(samples)), default=0.0)
    channels = [
        Channel("", name, samples[: round(duration_s * rate)], rate, stated=kind)
        for name, kind, samples, rate in found
        if len(samples)
    ]
    return Recording(join_channels(channels))
