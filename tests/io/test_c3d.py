import struct

import ezc3d
import numpy as np
import pytest

from myofuse import MyofuseError, read
from myofuse.core.recording import Event
from tests.io.binary_files import EMG, MARKERS, write_c3d


def integer_c3d(path, processor, frames, unsigned=False, extra=()):
    """Kinds of file that ezc3d cannot write, built from the specification: one point and one channel, 2 per frame."""
    order = ">" if processor == 86 else "<"

    def floats(*values):
        if processor != 85:
            return struct.pack(f"{order}{len(values)}f", *values)
        return b"".join((ieee := struct.pack("<f", 4 * value))[2:] + ieee[:2] for value in values)

    def words(*values):
        return np.array(values).astype(f"{order}u2").tobytes()

    def entry(group, name, body):
        return struct.pack("bb", len(name), group) + name.encode() + words(len(body) + 3) + body + b"\0"

    entries = [entry(-number, name, b"") for number, name in enumerate(["POINT", "ANALOG"], 1)]
    entries += [
        entry(1, "RATE", b"\x04\0" + floats(59.94)),
        entry(2, "SCALE", b"\x04\x01\x01" + floats(0.5)),
        entry(2, "GEN_SCALE", b"\x04\0" + floats(0.25)),
        entry(2, "OFFSET", b"\x02\x01\x01" + words(40_000 if unsigned else -100)),
        entry(2, "FORMAT", b"\xff\x01\x08" + (b"UNSIGNED" if unsigned else b"SIGNED  ")),
        *(entry(1, name, b"\x04\0" + floats(value)) for name, value in extra),
    ]
    header = b"\x02\x50" + words(1, 2, 1, min(frames, 65_535), 0) + floats(0.1) + words(3, 2) + floats(59.94)
    parameters = bytes([1, 80, 1, processor]) + b"".join(entries)
    frame = words(10, -20, 30, 0, *((50_000, 30_000) if unsigned else (32_767, -32_768)))
    path.write_bytes(header.ljust(512, b"\0") + parameters.ljust(512, b"\0") + frame * frames)
    return path


def test_streams_events_and_a_cropped_start(tmp_path):
    recording = read(write_c3d(tmp_path / "a.c3d", first_frame=50))
    emg, force, markers = (recording.streams[name] for name in ("emg", "force", "markers"))
    assert (emg.channels, emg.rate, emg.unit, emg.start_s) == (["biceps", "triceps"], 1000, "mV", 0.5)
    np.testing.assert_allclose(emg.samples, EMG[:, :2] * [1, 1000])
    np.testing.assert_allclose(force.samples, EMG[:, 2:])
    assert (markers.channels, markers.rate, markers.unit, markers.start_s) == (["wrist", "tip"], 100, "mm", 0.5)
    expected = MARKERS.copy()
    expected[5, 1] = np.nan
    np.testing.assert_array_equal(markers.samples, expected)
    assert recording.events == [Event(60.5, 0, "Left Foot Strike")]


@pytest.mark.parametrize("processor", [84, 85, 86])
@pytest.mark.parametrize("unsigned", [False, True])
def test_integers_of_each_processor(tmp_path, processor, unsigned):
    streams = read(integer_c3d(tmp_path / "a.c3d", processor, 3, unsigned)).streams
    np.testing.assert_allclose(streams["markers"].samples, [[[1, -2, 3]]] * 3, rtol=1e-6)
    assert streams["emg"].samples[:, 0].tolist() == ([1250, -1250] if unsigned else [32_867 / 8, -32_668 / 8]) * 3
    assert (streams["markers"].rate, streams["emg"].rate) == (59.94, 119.88)


@pytest.mark.parametrize("extra", [(), [("LONG_FRAMES", 70_000)]])
def test_more_frames_than_the_header_can_count(tmp_path, extra):
    assert len(read(integer_c3d(tmp_path / "a.c3d", 84, 70_000, extra=extra)).streams["markers"]) == 70_000


@pytest.mark.parametrize("frames", [65_535, 65_540, 70_000])
def test_padding_after_uncounted_frames_is_not_signal(tmp_path, caplog, frames):
    path = integer_c3d(tmp_path / "a.c3d", 84, frames)
    path.write_bytes(path.read_bytes() + bytes(-path.stat().st_size % 512))
    assert len(read(path).streams["markers"]) == frames
    assert (f"{frames}, is inferred" in caplog.text) == (frames > 65_535)


def relinked(path, name, step, rubbish=b""):
    """With the link of one entry changed, and `rubbish` after the last."""
    data = bytearray(integer_c3d(path, 84, 300).read_bytes())
    link, end = data.index(name) + len(name), len(data[:1024].rstrip(b"\0")) + 1
    data[link : link + 2], data[end : end + len(rubbish)] = struct.pack("<H", step), rubbish
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(("step", "rubbish"), [(500, b""), (60_000, b""), (20, b"\x07" * 99), (20, b"\xfe" * 300)])
def test_a_bad_link_after_the_last_parameter(tmp_path, caplog, step, rubbish):
    emg = read(relinked(tmp_path / "a.c3d", b"FORMAT", step, rubbish)).streams["emg"]
    assert emg.samples[:, 0].tolist() == [32_867 / 8, -32_668 / 8] * 300
    assert "bad link" in caplog.text


@pytest.mark.parametrize("name", [b"POINT", b"RATE", b"GEN_SCALE"])
def test_a_bad_link_that_cuts_off_the_scaling_is_damage(tmp_path, name):
    with pytest.raises(MyofuseError, match="parameters break off"):
        read(relinked(tmp_path / "a.c3d", name, 5000))


@pytest.mark.parametrize("word", [3, 6])
def test_a_header_that_counts_channels_where_it_should_count_their_samples(tmp_path, word):
    data = bytearray(write_c3d(tmp_path / "a.c3d").read_bytes())
    assert data[4] == 30
    data[4] = word
    (tmp_path / "a.c3d").write_bytes(data)
    if word == 3:
        np.testing.assert_allclose(read(tmp_path / "a.c3d").streams["force"].samples, EMG[:, 2:])
    else:
        with pytest.raises(MyofuseError, match="disagree"):
            read(tmp_path / "a.c3d")


def test_frames_that_are_declared_but_absent(tmp_path):
    with pytest.raises(MyofuseError, match="declares 1000000000 frames but holds 3"):
        read(integer_c3d(tmp_path / "a.c3d", 84, 3, extra=[("LONG_FRAMES", 1e9)]))


def test_real_file_equals_ezc3d(real_data):
    path = real_data("formats") / "vicon_pyomeca" / "markers_analogs.c3d"
    streams, expected = read(path).streams, ezc3d.c3d(str(path))
    np.testing.assert_array_equal(streams["markers"].samples, expected["data"]["points"][:3].T)
    analogs = np.hstack([streams["analog"].samples, streams["emg"].samples])
    np.testing.assert_array_equal(analogs, expected["data"]["analogs"][0].T)
    assert streams["emg"].channels == expected["parameters"]["ANALOG"]["LABELS"]["value"][6:]
    assert (streams["emg"].rate, streams["markers"].rate) == (2000, 100)
