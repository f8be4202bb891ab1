"""Small files in the formats of the `formats` extra. XDF, WFDB and ACQ are built byte by byte, without a library."""

import struct
import zlib

import numpy as np

from tests.io.binary_files import EMG

COUNTS = np.rint(EMG * 1000).astype("<i2")


def xdf_stream(kind, samples, stamps, rate, channels=(), name="device", offset_s=0.0):
    """`channels` are (label, unit, type). The stream's own clock is `offset_s` behind the recorder's."""
    is_text = isinstance(samples[0][0], str) if len(samples) else False
    described = "".join(
        "<channel><label>{}</label><unit>{}</unit><type>{}</type></channel>".format(*c) for c in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(samples[0]) if len(samples) else 1}"
        f"</channel_count><nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'float32'}"
        f"</channel_format><desc><channels>{described}</channels></desc></info>"
    )
    rows = [
        struct.pack("<Bd", 8, stamp - offset_s)
        + (b"".join(bytes([1, len(v)]) + v.encode() for v in row) if is_text else np.asarray(row, "<f4").tobytes())
        for stamp, row in zip(stamps, samples, strict=True)
    ]
    parts = [rows[first : first + 50] for first in range(0, len(rows), 50)]
    return [
        (2, header.encode()),
        (4, struct.pack("<dd", 100 - offset_s, offset_s)),
        *((3, bytes([1, len(part)]) + b"".join(part)) for part in parts),
        (6, f"<info><sample_count>{len(rows)}</sample_count></info>".encode()),
    ]


def write_xdf(path, *streams):
    streams = streams or [xdf_stream("EMG", EMG, 100 + np.arange(200) / 1000, 1000)]
    chunks = [(1, b"<info><version>1.0</version></info>")]
    chunks += [(tag, struct.pack("<I", number) + body) for number, own in enumerate(streams, 1) for tag, body in own]
    path.write_bytes(b"XDF:" + b"".join(struct.pack("<BIH", 4, len(body) + 2, tag) + body for tag, body in chunks))
    return path


def write_wfdb(path, counts=COUNTS, signals=("16 1000/mV 16 0 0 0 0 EMG",) * 3, clock="1000 200"):
    lines = [f"{path.stem} {len(signals)} {clock}", *(f"{path.stem}.dat {signal}" for signal in signals)]
    path.write_text("# made up\n" + "\n".join(lines) + "\n", encoding="utf-8")
    path.with_suffix(".dat").write_bytes(counts.tobytes())
    return path


def write_tdms(path, groups=None, segments=2):
    """`groups` maps (group, channel) to (values, properties)."""
    from nptdms import ChannelObject, TdmsWriter

    groups = groups or {("g", f"ai{i}"): (EMG[:, i], {"wf_increment": 0.001}) for i in range(3)}
    with TdmsWriter(path) as writer:
        for part in range(segments):
            writer.write_segment(
                [ChannelObject(*key, np.array_split(v, segments)[part], facts) for key, (v, facts) in groups.items()]
            )
    return path


def write_acq(path, order="<", compress=False):
    """Version 3.8.1 at 1000 Hz: two muscles, a force at half that rate, and two markers."""

    def record(size, *fields):
        data = bytearray(size)
        for at, form, *values in fields:
            struct.pack_into(order + form, data, at, *values)
        return bytes(data)

    channels = [(b"EMG a", b"mV", COUNTS[:, 0], 1), (b"EMG b", b"Volts", COUNTS[:, 1], 1)]
    channels.append((b"Grip", b"kg", COUNTS[:100, 2], 2))
    data = record(1944, (2, "iih", 41, 1944, 3), (16, "d", 1.0), (1936, "i", compress))
    for name, unit, counts, divider in channels:
        scaling = (68, "20sidd", unit, len(counts), 0.5, 3.0)
        data += record(254, (0, "i", 254), (6, "40s", name), scaling, (250, "h", divider))
    data += record(4, (0, "h", 4)) + record(4, (0, "hh", 2, 2)) * 3
    if not compress:
        values = [counts[row // step] for row in range(200) for _, _, counts, step in channels if row % step == 0]
        data += np.array(values, f"{order}i2").tobytes()
    data += record(8, (4, "i", 2))
    for sample, text in ((50, b"lift"), (120, b"")):
        data += record(12, (0, "i", sample), (10, "h", len(text))) + text + b"\0"
    data += b"\x44\x33\x22\x11" + bytes(6)  # an empty journal
    if compress:
        data += bytes(38)
        for _, _, counts, _ in channels:
            packed = zlib.compress(counts.tobytes())
            data += record(60, (52, "ii", counts.nbytes, len(packed))) + packed
    path.write_bytes(data if compress else data + bytes(100))
    return path
