import numpy as np
import pytest

import myofuse
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Event
from myofuse.io.base import ReadOptions
from myofuse.io.text import read_text

VICON = """\
Events
100
Subject,Context,Name,Time (s),Description
P1,Left,Grasp,0.105,

Devices
200
,,Plate #1 - Force,Plate #2 - Force,Myon - Voltage,
Frame,Sub Frame,Fz,Fz,FDS,EDC
,,N,N,V,V
11,0,5,6,0.1,0.2
11,1,5,6,0.3,0.4
12,0,5,6,0.5,0.6
12,1,5,6,0.7,0.8

Trajectories
100
,,P1:tip,,,P1:base,,
Frame,Sub Frame,X,Y,Z,X,Y,Z
,,mm,mm,mm,mm,mm,mm
11,0,1.5,2,3,4,5,6
12,0,7,8,9,,,
"""
EMGWORKS = """\
Label: Sensor 1: EMG 1 Sampling frequency: 2.000000e+003 Number of points: 4 start: 0 Unit: V Domain Unit: s
Label: Sensor 1: ACC.X 1 Sampling frequency: 1.000000e+003 Number of points: 2 start: 0 Unit: g Domain Unit: s

X[s],"Sensor 1: EMG 1",X[s],"Sensor 1: ACC.X 1"
0,0.1,0,1.5
0.0005,0.2,0.001,2.5
0.001,0.3,0,0
0.0015,0.4,0,0
"""
DISCOVER = """\
Application:, Trigno Discover (1.7.0)
Collection Length (seconds):, 0.002
Sensor 1, , ,
sensor mode: 50, , ,
EMG 1 Time Series (s), EMG 1 (V), ACC X Time Series (s), ACC X (G)
, 2000 Hz, , 1000 Hz
, 0.0005 s, , 0.001 s
0, 0.1, 0, 1.5
0.0005, 0.2, 0.001, 2.5
0.001, 0.3, ,
0.0015, 0.4, ,
"""
DISCOVER_WITHOUT_TIMES = """\
Application:, Trigno Discover (1.7.0)
Sensor 1,
sensor mode: 50,
EMG 1 (V), ACC X (G)
2000 Hz, 1000 Hz
0.1, 1.5
0.2, 2.5
0.3,
0.4,
"""


@pytest.fixture(params=["as exported", "saved again in Europe"])
def read(request, tmp_path):
    def read(text):
        content = text.encode()
        if request.param != "as exported":
            text = text.replace(",", ";").replace(".", ",").replace("ACC,X", "ACC.X")
            content = text.replace("\n", "\r\n").encode("utf-16")
        (tmp_path / "trial.csv").write_bytes(content)
        return read_text(tmp_path / "trial.csv", ReadOptions())

    return read


def test_vicon_sections_share_one_clock(read):
    recording = read(VICON)
    emg, force, markers = (recording.streams[name] for name in ("emg", "force", "markers"))
    np.testing.assert_array_equal(emg.samples, [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6], [0.7, 0.8]])
    np.testing.assert_array_equal(markers.samples, [[[1.5, 2, 3], [4, 5, 6]], [[7, 8, 9], [np.nan] * 3]])
    assert (emg.channels, emg.unit, emg.rate, emg.start_s) == (["FDS", "EDC"], "V", 200, 0.1)
    assert (markers.channels, markers.unit, markers.rate, markers.start_s) == (["P1:tip", "P1:base"], "mm", 100, 0.1)
    assert force.channels == ["Plate #1 - Force Fz", "Plate #2 - Force Fz"]
    assert recording.events == [Event(0.105, 0, "Left Grasp")]


def test_vicon_frames_that_skip_are_a_gap_and_those_that_repeat_are_refused(read):
    np.testing.assert_allclose(read(VICON.replace("12,0,7", "15,0,7")).streams["markers"].times, [0.1, 0.14])
    with pytest.raises(MyofuseError, match="line 22: the frame numbers"):
        read(VICON.replace("12,0,7", "11,0,7"))


@pytest.mark.parametrize("text", [EMGWORKS, DISCOVER, DISCOVER_WITHOUT_TIMES], ids=["emgworks", "discover", "untimed"])
def test_delsys_channels_keep_their_own_rates(read, text):
    emg, accelerometer = read(text).streams.values()
    assert (emg.samples[:, 0].tolist(), emg.rate, emg.unit) == ([0.1, 0.2, 0.3, 0.4], 2000, "V")
    assert (accelerometer.samples[:, 0].tolist(), accelerometer.rate) == ([1.5, 2.5], 1000)
    assert emg.channels == ["Sensor 1: EMG 1"]


def test_a_delsys_channel_beside_the_wrong_times_is_refused(read):
    with pytest.raises(MyofuseError, match=r"line 4: .* states 1000 Hz, but its times give 2000 Hz"):
        read(EMGWORKS.replace('EMG 1",X[s],"Sensor 1: ACC.X 1', 'ACC.X 1",X[s],"Sensor 1: EMG 1'))


def test_real_delsys(real_data, caplog):
    path = real_data("formats") / "delsys" / "truncated_trigno_sample.csv"
    streams = read_text(path, ReadOptions()).streams
    expected = np.genfromtxt(path, delimiter=",", skip_header=18, encoding="utf-8")
    np.testing.assert_allclose(streams["emg"].samples, expected[:, [1, 15]], rtol=1e-12)
    assert {name: (stream.rate, stream.unit, stream.samples.shape[1]) for name, stream in streams.items()} == {
        "emg": (1259.259, "V", 2),
        "accelerometer": (148.1481, "g", 6),
        "gyroscope": (148.1481, "°/s", 6),
    }
    assert len(streams["gyroscope"]) == np.isfinite(expected[:, 8]).sum()
    assert "before the length that its header declares" in caplog.text


def test_real_vicon(real_data):
    folder = real_data("formats")
    analogs = read_text(folder / "vicon_pyomeca" / "analogs.csv", ReadOptions()).streams["emg"]
    expected = np.loadtxt(folder / "vicon_pyomeca" / "analogs.csv", delimiter=",", skiprows=5)
    np.testing.assert_allclose(analogs.samples, expected[:, 2:], rtol=1e-12)
    markers = read_text(folder / "vicon_pyomeca" / "markers.csv", ReadOptions()).streams["markers"]
    assert (analogs.rate, markers.rate, markers.samples.shape) == (2000, 100, (580, 51, 3))
    both = read_text(folder / "vicon_nexus" / "abridged_data.csv", ReadOptions()).streams
    assert (both["emg"].samples.shape, both["emg"].rate) == ((6, 8), 300)
    assert np.isnan(both["markers"].samples).all(axis=(0, 2)).tolist() == [False, True, False, True]


def test_real_headerless_integers(real_data):
    path = next(real_data("3dc").rglob("3dc_EMG_gesture_0_0.txt"))
    samples = read_text(path, ReadOptions(rate=1000)).streams["emg"].samples
    np.testing.assert_array_equal(samples, np.loadtxt(path, delimiter=","))


def test_vicon_voltage_inputs_are_not_emg(tmp_path):
    devices = (
        ",,Imported Analog EMG - Voltage,Delsys EMG - Sensor 1,Myon EMG - Voltage\nFrame,Sub Frame,1,EMG1,7\n,,V,V,V"
    )
    (tmp_path / "a.csv").write_text(f"Devices\n200\n{devices}\n1,0,1,2,3\n1,1,4,5,6\n")
    streams = myofuse.read(tmp_path / "a.csv").streams
    assert {name: each.channels for name, each in streams.items()} == {"emg": ["EMG1", "7"], "other": ["1"]}
