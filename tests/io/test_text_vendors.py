import json

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from myofuse import MyofuseError, read
from myofuse.core.recording import Event
from myofuse.io.text.clock import rate_of_period

COUNT = 40
EMG = np.random.default_rng(0).integers(-900, 900, (COUNT, 2)) / 8


def rows(form, separator="\t", count=COUNT):
    """`form` has i, t at 1 kHz, and the two muscles a and b."""
    lines = (
        form.format(i=i, n=i % 16, t=i / 1000, u=1_700_000_000_000 + i, a=a, b=b)
        for i, (a, b) in enumerate(EMG[:count])
    )
    return "".join(line.replace("|", separator) + "\n" for line in lines)


def opensignals(*sensors):
    device = {"sensor": sensors, "label": ["A1", "A2"], "sampling rate": 1000, "column": ["nSeq", "DI", "A1", "A2"]}
    return f"# OpenSignals Text File Format\n# {json.dumps({'00:07': device})}\n# EndOfHeader\n"


def labchart(unit="mV", day=45000.5):
    return (
        f"Interval=\t0.001 s\nExcelDateTime=\t{day}\t03/15/23 12:00:00.0\nTimeFormat=\tStartOfBlock\nDateFormat=\t\n"
        f"ChannelTitle=\tBiceps\tTriceps\nRange=\t2.000 {unit}\t2.000 {unit}\nUnitName=\t*\t*\n"
    )


LABVIEW = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\n"
SEGMENT = (
    "Channels\t2\t\nSamples\t40\t40\t\nY_Unit_Label\tVolts\tVolts\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.001000\t0.001000\t\n"
    "***End_of_Header***\t\t\nX_Value\tBiceps\tTriceps\tComment\n"
)
OPENBCI = "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 1000 Hz\n"
MUSCLES = ["Biceps", "Triceps"]
EXPORTS = {
    "opensignals": (opensignals("EMGBITREV", "EMG") + rows("{n}|0|{a}|{b}|"), ["A1", "A2"], ""),
    "openbci 4": (OPENBCI + rows("{n}|{a}|{b}|{b}|{a}|0.5|10:00:00.000|{u}", ", "), ["ch2", "ch3"], "uV"),
    "openbci 5": (
        OPENBCI
        + "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Other, Analog Channel 0, Timestamp\n"
        + rows("{n}.0|{a}|{b}|{b}|192|{a}|{u}", ", "),
        ["EXG Channel 0", "EXG Channel 1"],
        "uV",
    ),
    "labchart": (labchart() + rows("{t}|{a}|{b}"), MUSCLES, "mV"),
    "labchart untimed": (labchart() + rows("{a}|{b}"), MUSCLES, "mV"),
    "labchart dated": (labchart() + rows("{t}|15/03/2023|{a}|{b}"), MUSCLES, "mV"),
    "labview": (LABVIEW + SEGMENT + rows("{t}|{a}|{b}"), MUSCLES, "V"),
    "labview untimed": (LABVIEW + SEGMENT + rows("|{a}|{b}"), MUSCLES, "V"),
    "labview a time each": (
        LABVIEW
        + "Channels\t2\nY_Unit_Label\tVolts\t\tVolts\nDelta_X\t1.0E-3\t\t1.0E-3\n"
        + "X_Value\tBiceps\tX_Value\tTriceps\tComment\n"
        + rows("{t}|{a}|{t}|{b}"),
        MUSCLES,
        "V",
    ),
    "cortex": (
        "File_Type:\tAnalog R/C ASCII\tGeneration#:\t1\nBitDepth:\t16\tPreciseRate:\t1000.000000\n\n\n"
        "Name\tSOL\tTIB\tF1X\t\nRate\t1000\t1000\t1000\t\nRange\t5000\t5000\t5000\t\n" + rows("{t}|{a}|{b}|{a}|"),
        ["SOL", "TIB"],
        "",
    ),
    "biometrics": (
        "File Name: a.log\nChannel 1: 'AA', 40 values, engineering units: mV, no filters.\n"
        "Channel 2: 'BB', 40 values, engineering units: mV, no filters.\n"
        "Channel 5: 'KN', 2 values, engineering units: deg, no filters, "
        "extrapolated from 50 to 1000 samples per second.\n"
        "Digitals combined (event=16, d=8, c=4, b=2, a=1): 40 values, .\n\n" + rows("{a}|{b}|{a}|31"),
        ["AA", "BB"],
        "mV",
    ),
    "noraxon": (
        '"type","name","time_units","begin_time","frequency","count","units"\n"signal","","s",0.0,1000.0,40,"uV"\n\n'
        '"time","value"\n' + rows("{t}|{a}", ","),
        ["value"],
        "uV",
    ),
    "delsys api": (
        "(1)Left,,(2)Right\nEMG 1 (1000.0),ACC X (100.0),EMG 1 (1000.0)\n"
        + rows("{a}|{b}|{b}", ",", 4)
        + rows("{a}||{b}", ",").split("\n", 4)[4],
        ["(1)Left: EMG 1", "(2)Right: EMG 1"],
        "",
    ),
    "delsys with a linked device": (
        "Application:, Trigno Discover (1.6.4)\nL, R, Mask\nsensor mode: 40, sensor mode: 40, sensor mode: 0\n"
        "EMG 1 (mV), EMG 1 (mV), Progress (%)\n1000 Hz, 1000 Hz, -1 Hz\n" + rows("{a}|{b}|", ", "),
        ["L: EMG 1", "R: EMG 1"],
        "mV",
    ),
    "openbci with a first row of zeros": (
        OPENBCI + "0, {}, {}, 0, 0\n".format(*EMG[0]) + rows("{n}|{a}|{b}|{u}|12:00:00.000", ", ").partition("\n")[2],
        ["ch2", "ch3"],
        "uV",
    ),
    "acqknowledge": (
        "a.acq\n1 msec/sample\n3 channels\nEMG - EMG100C\nmV\nBiceps\nmV\nForce\nVolts\n"
        "sec\tCH1\tCH2\tCH5\t\n\t40\t40\t40\t\n" + rows("{t}|{a}|{b}|{a}|"),
        ["CH1", "CH2"],
        "mV",
    ),
    "units after commas": ("Time,s\ta,uV\tb,uV\tknee,deg\n" + rows("{t}|{a}|{b}|{a}"), ["a,uV", "b,uV"], "uV"),
    "titles with colons": ("Time(s):\ta(uV):\tb(uV):\tAccX(g):\n" + rows("{t}|{a}|{b}|{a}"), ["a", "b"], "uV"),
    "one unit for all": ("Measure unit:\tmV\nFrame\tTime\ta\tb\n" + rows("{i}|{t}|{a}|{b}"), ["a", "b"], "mV"),
    "a period": ("Ts = 0.001\na,b\n" + rows("{a}|{b}", ","), ["a", "b"], ""),
    "unix microseconds": ("timestamp,a,b\n" + rows("{u}000|{a}|{b}", ","), ["a", "b"], ""),
}


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("vendors") / "export.txt"

    def opened(text, **options):
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read(path, **options)

    return opened


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_its_muscles_rate_and_unit(opened, name, caplog):
    text, channels, unit = EXPORTS[name]
    for content in (text, text.replace("\n", "\r\n").encode("utf-16")):
        emg = opened(content).streams["emg"]
        assert (emg.channels, emg.rate, emg.unit, emg.timestamps) == (channels, 1000, unit, None)
        np.testing.assert_array_equal(emg.samples, EMG[:, : len(channels)])
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("name", ["labchart", "labchart untimed", "labview", "labview untimed", "cortex"])
def test_decimal_commas(opened, name):
    emg = opened(EXPORTS[name][0].replace(".", ",")).streams["emg"]
    assert emg.rate == 1000
    np.testing.assert_array_equal(emg.samples, EMG)


@settings(max_examples=200)
@given(
    st.sampled_from([text for text, _, _ in EXPORTS.values()]),
    st.integers(0, 500),
    st.integers(0, 30),
    st.text('\t\n,"#0e-a', max_size=3),
)
def test_a_damaged_header_gives_a_recording_or_an_error_that_names_the_file(opened, text, at, removed, inserted):
    try:
        outcome = opened(text[:at] + inserted + text[at + removed :]).name
    except MyofuseError as error:
        outcome = str(error)
    assert "export" in outcome


def test_what_is_not_muscle_keeps_its_name_and_unit(opened):
    streams = opened(EXPORTS["biometrics"][0]).streams
    assert (streams["angle"].channels, streams["angle"].unit, list(streams)) == (
        ["KN"],
        "deg",
        ["emg", "digital", "angle"],
    )
    streams = opened(opensignals("EMG", "ECGBIT") + rows("{n}|0|{a}|{b}|")).streams
    assert [*streams.keys(), *streams["emg"].channels] == ["emg", "counter", "digital", "ecg", "A1"]


def test_labview_without_an_interval_needs_the_rate(opened):
    text = LABVIEW + SEGMENT.replace("0.001000", "1.000000") + rows("{i}.000000|{a}|{b}")
    with pytest.raises(MyofuseError, match="states no sampling rate"):
        opened(text)
    assert {name: each.rate for name, each in opened(text, rate=500).streams.items()} == {"emg": 500}


@pytest.mark.parametrize(("inputs", "muscles"), [(8, 8), (9, 8), (11, 8), (7, 4), (16, 16)])
def test_an_openbci_board_that_is_not_named_has_four_eight_or_sixteen_channels(opened, inputs, muscles):
    text = "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n" + rows("{n}" + "|{a}" * inputs, ", ")
    assert opened(text).streams["emg"].samples.shape == (COUNT, muscles)


@pytest.mark.parametrize("step", [1, 2])
def test_a_jump_in_a_wrapping_counter_is_a_gap(opened, step):
    lines = [f"{row % 16 * step}\t0\t{a}\t{b}\n" for row, (a, b) in enumerate(EMG)]
    emg = opened(opensignals("EMG", "EMG") + "".join(lines[:20] + lines[25:])).streams["emg"]
    np.testing.assert_allclose(emg.times * 1000, [*range(20), *range(25, 40)])


@pytest.mark.parametrize(("day", "second_start_s"), [(45000.5, 1.04), (45000.5 + 30 / 86_400, 30)])
def test_labchart_blocks_have_a_gap_between_them_and_one_unit(opened, day, second_start_s):
    block = rows("{t}|{a}|{b}")
    recording = opened(labchart() + block + labchart("V", day) + block.replace("\n0.006", "\t#* lift #2 hold \n0.006"))
    emg = recording.streams["emg"]
    np.testing.assert_allclose(emg.samples, np.vstack([EMG, 1000 * EMG]))
    np.testing.assert_allclose(emg.times[39:42], [0.039, second_start_s, second_start_s + 0.001], atol=1e-5)
    assert recording.events == [Event(pytest.approx(second_start_s + 0.005), 0, label) for label in ("lift", "hold")]


def test_blocks_that_differ_are_refused_by_their_line(opened):
    with pytest.raises(MyofuseError, match="line 48: this block has other channels"):
        opened(EXPORTS["labchart"][0] + EXPORTS["labchart"][0].replace("Biceps", "Deltoid"))


def test_labview_segments_are_joined(opened):
    emg = opened(LABVIEW + 3 * (SEGMENT + rows("{t}|{a}|{b}") + "\n")).streams["emg"]
    assert (emg.rate, emg.timestamps) == (1000, None)
    np.testing.assert_array_equal(emg.samples, np.tile(EMG, (3, 1)))


def test_cortex_counts_become_volts(opened):
    text = EXPORTS["cortex"][0].replace("Generation#:\t1", "Generation#:\t2\nBoard_Type:\tNI\tPolarity:\tBipolar")
    emg = opened(text).streams["emg"]
    assert emg.unit == "V"
    np.testing.assert_allclose(emg.samples, EMG * 5 / 32_768)


def test_trc_markers(opened):
    text = (
        "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n100\t100\t3\t2\tmm\n"
        "Frame#\tTime\ttip\t\t\tbase\t\t\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
        "1\t0.00\t1\t2\t3\t4\t5\t6\n2\t0.01\t\t\t\t7\t8\t9\n3\t0.02\t1.5\t2\t3\n"
    )
    ((name, markers),) = opened(text).streams.items()
    assert (name, markers.channels, markers.rate, markers.unit) == ("markers", ["tip", "base"], 100, "mm")
    unseen = [np.nan] * 3
    np.testing.assert_array_equal(markers.samples, [[[1, 2, 3], [4, 5, 6]], [unseen, [7, 8, 9]], [[1.5, 2, 3], unseen]])


def test_stamps_in_unix_microseconds_that_packets_share(opened):
    stamps = 1_700_000_000_000_000 + np.repeat(
        np.arange(200) * 10_000 + np.random.default_rng(0).integers(0, 4000, 200), 2
    )
    emg = opened("timestamp,emg1\n" + "".join(f"{stamp},{stamp % 97}\n" for stamp in stamps)).streams["emg"]
    assert (len(emg), emg.rate, emg.start_s, emg.timestamps) == (400, 200, 0, None)


@pytest.mark.parametrize(
    ("period", "rate"), [("0.000488", 2048), ("0,000333", 3000), ("5E-4", 2000), ("0.003", 1000 / 3)]
)
def test_a_rounded_period_gives_the_rate_that_was_meant(period, rate):
    assert rate_of_period(period) == pytest.approx(rate, rel=1e-8)


def test_opensignals_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        device = file.create_group("00:07:80")
        device.attrs["sampling rate"] = 1000
        device["raw/nSeq"], device["support/level_10/channel_1/mean"] = np.arange(COUNT)[:, None], np.ones((4, 1))
        for number, sensor in ((10, "EMG"), (2, "EMG"), (3, "XYZ")):
            device[f"raw/channel_{number}"] = EMG[:, [number // 10]]
            device[f"raw/channel_{number}"].attrs.update(label=f"CH{number}", sensor=sensor)
    streams = read(tmp_path / "a.h5").streams
    assert {name: each.channels for name, each in streams.items()} == {"emg": ["CH2", "CH10"], "accelerometer": ["CH3"]}
    assert (streams["emg"].rate, streams["emg"].samples.tolist()) == (1000, EMG.tolist())


def test_emgworks_matlab_rows_keep_their_own_rates(tmp_path):
    slow = np.arange(COUNT) < 4
    content = {"Channels": ["L: EMG 1", "R: EMG 2", "R: ACC.X 2"], "Fs": [[2000], [2000], [200]]}
    times = np.arange(COUNT) / content["Fs"] * [[True] * COUNT, [True] * COUNT, slow]
    savemat(tmp_path / "a.mat", content | {"Time": times, "Data": [*EMG.T, EMG[:, 0] * slow]})
    emg, accelerometer = read(tmp_path / "a.mat").streams.values()
    assert (emg.rate, emg.samples.tolist(), emg.channels) == (2000, EMG.tolist(), ["L: EMG 1", "R: EMG 2"])
    assert (accelerometer.rate, accelerometer.samples.tolist()) == (200, EMG[:4, :1].tolist())


def test_ts_is_a_period_only_where_it_can_be_one(tmp_path):
    savemat(tmp_path / "a.mat", {"emg": EMG, "Ts": 0.005})
    savemat(tmp_path / "b.mat", {"emg": EMG, "ts": 1.7e9, "fs": 100})
    np.savez(tmp_path / "c.npz", emg=EMG, timestamps=1_700_000_000_000_000 + 2000 * np.arange(COUNT))
    assert [read(tmp_path / name).streams["emg"].rate for name in ("a.mat", "b.mat", "c.npz")] == [200, 100, 500]


@pytest.mark.parametrize(
    ("code_page", "titles"),
    [
        ("gbk", "桡侧腕屈肌,尺侧腕伸肌"),
        ("gbk", "股直肌,比目鱼肌"),
        ("gbk", "剪刀,石头"),
        ("gbk", "点赞,胜利"),
        ("cp949", "대퇴직근,가자미근"),
        ("cp949", "가위,바위"),
        ("cp932", "前脛骨筋,ヒラメ筋"),
        ("big5", "剪刀,石頭"),
        ("cp1251", "трицепс,Дельта"),
        ("cp1253", "τρικέφαλος,ώμος"),
        ("cp1252", "Füße,deltoïde µ"),
    ],
)
def test_a_few_words_show_their_code_page(opened, code_page, titles):
    assert opened(f"{titles}\n1,5\n3,2\n".encode(code_page), rate=1).streams["emg"].channels == titles.split(",")
