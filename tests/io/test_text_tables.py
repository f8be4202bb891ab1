import codecs
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Event
from myofuse.io.base import ReadOptions
from myofuse.io.text import read_text, read_xlsx

NAN = np.nan


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "trial.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_text(path, ReadOptions(**options))

    return read


def timed(stamps, name="time"):
    return f"{name},a\n" + "".join(f"{stamp},{index % 7}\n" for index, stamp in enumerate(stamps))


@st.composite
def saved_tables(draw):
    """(bytes, samples, channel names, whether the file gives its rate of 500 Hz)."""
    rows, columns = draw(st.integers(4, 40)), draw(st.integers(1, 5))
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    quoted = draw(st.booleans())
    mark = draw(st.sampled_from(".,")) if quoted or "," not in separator else "."
    form = draw(st.sampled_from(["{:.4f}", "{:.6E}", "{:.0f}"]))
    has_names = draw(st.booleans())
    first = draw(st.sampled_from([None, "time", "index", "clock"]))
    cells = [[form.format(value) for value in row] for row in random.normal(0, 300, (rows, columns))]
    cells[1] = [form.format(9999.5)] * columns  # no signal only climbs
    if columns > 1 and draw(st.booleans()):
        cells[draw(st.integers(2, rows - 1))][1] = (
            "NaN" if separator.strip(" ") == "" else draw(st.sampled_from(["", "n/a"]))
        )
    samples = np.array([[float(cell) if cell[-1:].isdigit() else NAN for cell in row] for row in cells])

    leading = {"time": lambda i: f"{i / 500:.3f}", "index": str, "clock": lambda i: f"13:59:{59.9 + i / 500:06.3f}"}
    table = [
        [cell.replace(".", mark) for cell in ([leading[first](i)] if first else []) + row]
        for i, row in enumerate(cells)
    ]
    names = [f"Fléch{index}" for index in range(columns)]
    if has_names:
        if draw(st.booleans()):
            table.insert(0, ["s" if first == "time" else "-"] * bool(first) + ["mV"] * columns)
        table.insert(0, ([draw(st.sampled_from([str.upper, str.title]))(first)] if first else []) + names)
    ending = separator * draw(st.booleans())
    lines = [separator.join(f'"{cell}"' if quoted else cell for cell in row) + ending for row in table]
    if draw(st.booleans()):
        lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", "  "])))
    lines = (
        draw(st.sampled_from([[], ["# exported 2024-05-01 by station 3 of the lab"], ["Date: 2024-05-01", ""]])) + lines
    )
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = line_end.join(lines) + line_end * draw(st.integers(0, 2))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]))
    expected_names = names if has_names else [f"ch{index + 1}" for index in range(columns)]
    # One column of `12,5` with nothing above it could as well be two.
    needs_mark = mark == "," and columns == 1 and not first and not has_names
    return text.encode(encoding), samples, expected_names, first in ("time", "clock"), "," if needs_mark else None


@settings(max_examples=150)
@given(saved_tables())
def test_any_table_in_any_dialect_reads_back_equal(read, table):
    content, samples, names, has_clock, decimal = table
    stream = read(content, rate=None if has_clock else 500, decimal=decimal).streams["emg"]
    np.testing.assert_allclose(stream.samples, samples, rtol=1e-12)
    assert (stream.channels, stream.rate, stream.timestamps) == (names, 500, None)


INSTRUMENT_FILES = [
    b"time (s),a,b,label\n0.000,1.5,2,rest\n0.001,2.5,3,rest\n0.002,0.5,4,fist\n0.003,1.5,2,fist\n",
    b"Devices\n200\n,,EMG - Voltage,\nFrame,Sub Frame,a,b\n,,V,V\n1,0,.1,.2\n1,1,.3,.4\n2,0,.5,.6\n\n"
    b"Trajectories\n100\n,,P:m,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,1,2,3\n2,0,,,\n",
    b"Label: S: EMG 1 Sampling frequency: 2e+002 Number of points: 3 start: 0 Unit: V Domain Unit: s\n"
    b"X[s],S: EMG 1,X[s],S: ACC.X 1\n0,.1,0,1\n0.005,.2,0.01,2\n0.01,.3,,\n",
]
DAMAGE = st.binary(max_size=4) | st.sampled_from(
    [b'"', b"\n", b",", b";", b"e999", b"9" * 400, b"-", b"#", b":00", b" "]
)


@settings(max_examples=200)
@given(
    st.sampled_from(INSTRUMENT_FILES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), DAMAGE), min_size=1, max_size=4),
    st.sampled_from([None, 1000]),
)
def test_damaged_bytes_give_a_recording_or_an_error_that_names_the_file(read, content, edits, rate):
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content = content[:at] + inserted + content[at + removed :]
    try:
        outcome = read(content, rate=rate).name
    except MyofuseError as error:
        outcome = str(error)
    assert "trial" in outcome


@pytest.mark.parametrize(
    ("content", "channels", "unit"),
    [
        ("Subject,7\nSampling rate (Hz),250\n\na,b\n1.5,2\n-3,4\n", ["a", "b"], ""),
        ("# fs = 250 Hz\n# a b\n1.5 2\n# paused\n-3 4\n", ["a", "b"], ""),
        ("sep=;\nRate: 0,25 kHz\nleft;right\na;a\n1,5;2\n\u22123;4\n;\n", ["left a", "right a"], ""),
        ("Time (ms)  EMG 1 (mV)  EMG 2 (mV)\n0 1.5 2\n4 -3 4\n", ["EMG 1", "EMG 2"], "mV"),
        ('"Time\n(s)",a [mV],b [V]\n0,1.5,0.002\n0.004,-3,0.004\n', ["a", "b"], "mV"),
        ("# fs = 250\n# by Ann\n1.5 2\n-3 4\n", ["ch1", "ch2"], ""),
        ("time,1,2\n0,1.5,2\n0.004,-3,4,,,\n", ["1", "2"], ""),
        ("rate: 250\n0,1\n1.5,2\n-3,4\n", ["0", "1"], ""),
        ("timestamp,a,b\n1700000000.000,1.5,2\n1700000000.004,-3,4\n", ["a", "b"], ""),
        ("when,a,b\n2024-12-31 23:59:59.998,1.5,2\n2025-01-01 00:00:00.002,-3,4\n", ["a", "b"], ""),
    ],
)
def test_headers(read, content, channels, unit):
    stream = read(content).streams["emg"]
    np.testing.assert_allclose(stream.samples, [[1.5, 2], [-3, 4]])
    assert (stream.channels, stream.unit, stream.rate, stream.start_s) == (channels, unit, 250, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,1\n", "no sampling rate"),
        ("index,a\n0,2\n1,1\n2,5\n", "no sampling rate"),
        ("time,a\n0,2\n1,1\n2,5\n", r"line 2.*has no unit"),
        ("time,a\n0.0,2\n0.01,1\n0.0,5\n", r"line 4.*backwards"),
        ("time,a,b\n0.0,1,2\n\n0.01,oops,3\n0.02,1,4\n0.03,1,4\n", r"line 4: 'oops' in column 'a'"),
        ("time,a,b\n0.0,oops,2\n0.01,1,3\n0.02,1,4\n", r"line 2: 'oops'"),
        ("time,a,b\n0.0,1,2\n0.01,3\n0.02,1,4\n0.03,1,4\n", "line 3: has 2 cells"),
        ("time,a,b\n0.0,1,2\n0.01,3,4,5\n0.02,1,4\n0.03,1,4\n", "line 3: has 4 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", r"line 1: names 2 columns"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "line 2.*decimals or thousands"),
        ('time,a,label\n0,1,"x\n0.01,2,y\n0.02,3,z\n', "line 2: a quotation mark"),
        ("time,a\n0,1\n0.01,2\x005\n0.02,3\n", "line 3: holds zero bytes"),
        ("time,a\n", "no rows of numbers"),
        ("\n", "is empty"),
        ("1," * 20_000 + "1\n", "over the limit"),
        ("1," * 10_000 + "1\n" + "1,2\n" * 100_000, "over the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_file_line_and_cause(read, content, message):
    with pytest.raises(MyofuseError, match=rf"trial\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("rate", [200, 960, 1000, 1024, 1926, 2000, 2048, 4000])
def test_stamps_rounded_to_milliseconds_give_the_true_regular_rate(read, rate):
    stream = read(timed(f"{index / rate:.3f}" for index in range(3000))).streams["emg"]
    assert (stream.rate, stream.timestamps) == (rate, None)


@pytest.mark.parametrize(("rate", "lost"), [(1000, 1), (1000, 50), (960, 50), (2000, 50)])
def test_lost_samples_become_timestamps(read, rate, lost):
    times = np.delete(np.arange(3000), np.arange(1200, 1200 + lost)) / rate
    stream = read(timed(f"{time:.3f}" for time in times)).streams["emg"]
    assert stream.rate == rate
    np.testing.assert_allclose(stream.timestamps, times, atol=2e-4)


def test_stamps_taken_on_arrival_give_a_regular_rate(read):
    packets = np.arange(4000) // 8 * 8 / 200 + np.repeat(np.random.default_rng(0).uniform(0, 0.01, 500), 8)
    stream = read(timed(packets.round(5))).streams["emg"]
    assert (stream.rate, stream.timestamps) == (200, None)


def test_a_given_rate_settles_the_unit_of_time_and_an_index_shows_gaps(read):
    for name in ("time", "sample"):
        stream = read(timed([0, 1, 2, 3, 9, 10, 11], name), rate=1000).streams["emg"]
        np.testing.assert_allclose(stream.times, np.array([0, 1, 2, 3, 9, 10, 11]) / 1000, atol=1e-12)


def test_a_finger_named_index_is_a_signal(read):
    assert read("index,middle\n10,5\n12,4\n9,3\n", rate=60).streams["emg"].channels == ["index", "middle"]


def test_labels_become_events_and_numeric_ones_stay_out_of_the_signals(read):
    recording = read("emg1,angle,Label,repetition\n1,9,None,1\n5,8,None,1\n2,9,,1\n3,7,fist,2\n", rate=4)
    assert {name: stream.channels for name, stream in recording.streams.items()} == {
        "emg": ["emg1"],
        "other": ["angle"],
        "repetition": ["repetition"],
    }
    assert recording.events == [Event(0, 0.5, "None"), Event(0.75, 0.25, "fist")]


def test_missing_values_are_masked_and_blank_rows_are_mentioned(read, caplog):
    stream = read("a,b\n1,\n#N/A,inf\n,\nNaN,NaN\n3,4\n5", rate=1).streams["emg"]
    np.testing.assert_array_equal(stream.samples, [[1, NAN], [NAN, NAN], [NAN, NAN], [3, 4], [5, NAN]])
    assert "line 4: rows of empty cells" in caplog.text


def test_what_pandas_writes_by_default(read):
    samples = np.random.default_rng(0).normal(size=(30, 3))
    np.testing.assert_allclose(read(pd.DataFrame(samples).to_csv(), rate=1).streams["emg"].samples, samples)


def test_code_pages(read, caplog):
    text = "сгибатель,разгибатель\n1,5\n3,2\n"
    assert read(text.encode("cp1251"), rate=1).streams["emg"].channels == ["сгибатель", "разгибатель"]
    assert "read as cp1251" in caplog.text
    assert read("łokieć,b\n1,5\n".encode("cp1250"), rate=1, encoding="cp1250").streams["emg"].channels[0] == "łokieć"
    with pytest.raises(MyofuseError, match="not valid utf-16"):
        read(codecs.BOM_UTF16_LE + b"1\x00,")


def test_a_workbook_reads_like_text(tmp_path):
    workbook, start = openpyxl.Workbook(), datetime.datetime(2024, 5, 1, 12)
    for row in (["Trial 3"], [], ["Time", "a (mV)", "b (mV)"]):
        workbook.active.append(row)
    for index, values in enumerate([[1.5, 2], [3, None], [-1, 4]]):
        workbook.active.append([start + datetime.timedelta(milliseconds=10 * index), *values])
    workbook.save(tmp_path / "trial.dat")
    stream = read_xlsx(tmp_path / "trial.dat", ReadOptions()).streams["emg"]
    np.testing.assert_array_equal(stream.samples, [[1.5, 2], [3, NAN], [-1, 4]])
    assert (stream.rate, stream.unit, stream.channels) == (100, "mV", ["a", "b"])


@pytest.mark.parametrize(("size", "message"), [(10, "not a readable xlsx"), (40 << 20, "over the limit")])
def test_broken_and_inflated_workbooks_are_refused(tmp_path, size, message):
    with zipfile.ZipFile(tmp_path / "trial.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * size)
    with pytest.raises(MyofuseError, match=message):
        read_xlsx(tmp_path / "trial.xlsx", ReadOptions())


def test_numbers_with_units_in_their_cells_are_refused_rather_than_dropped(read):
    with pytest.raises(MyofuseError, match=r"line 2: '-1.5 mV' in column 'a'"):
        read("a,b\n-1.5 mV,1\n-2.5 mV,4\n0.5 mV,2\n", rate=1)


def test_spellings_of_one_unit_or_label_are_the_same(read):
    recording = read("a (MV),b \uff08mV\uff09,subject,cue\n1,2,P1,Rest\n0,1,P1,rest \n3,0,P1,fist\n", rate=1)
    assert (recording.streams["emg"].channels, recording.streams["emg"].unit) == (["a", "b"], "mV")
    assert recording.events == [Event(0, 2, "Rest"), Event(2, 1, "fist")]
