"""A lab's folder through `init`, `train` and `predict`, with what must not be learnt from."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import myofuse
from myofuse.cli import main

RATE, ROWS = 200, np.arange(200)
OPENSIGNALS = '# {"1": {"sensor": ["EMG", "EMG"], "sampling rate": 200, "column": ["nSeq", "DI", "CH1", "CH2"]}}'
GAINS = {"rest": [1, 1], "fist": [9, 1], "open": [1, 9]}


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "myofuse")
    return tmp_path


def muscles(label, seed, count=200):
    return np.random.default_rng(seed).normal(size=(count, 2)) * GAINS[label]


def write(name, *columns, header=""):
    np.savetxt(name, np.column_stack(columns), "%.6g", ",", header=header, comments="")


def manifest(*rows):
    pd.DataFrame([{"subject": 1, "emg_rate": RATE, **row} for row in rows]).to_csv("recordings.csv", index=False)


def gesture_files(columns_of, header="", **cells):
    """Two repetitions of each gesture; `columns_of(muscles, number)` are a file's columns."""
    labels = [*GAINS, *GAINS]
    for number, label in enumerate(labels):
        write(f"{number}.csv", *columns_of(muscles(label, number), number), header=header)
    manifest(*({"label": label, "emg": f"{number}.csv", **cells} for number, label in enumerate(labels)))


def train(*settings, experiment="td_lda"):
    fixed = ["data=manifest", "data.root=.", "run_dir=run", "overwrite=true", "logger=none", "report=false"]
    return main(["train", f"experiment={experiment}", *fixed, *settings])


def emg_channels():
    return {tuple(each.streams["emg"].channels) for each in myofuse.load_dataset("manifest", ".")}


@pytest.mark.parametrize(
    ("third", "expected"),
    [
        (lambda number: ROWS // 50 % 2 * (number == 4), ("ch1", "ch2")),
        (lambda number: np.full(200, number % 3), ("ch1", "ch2")),
        (lambda number: (ROWS == 7) if number == 0 else muscles("rest", 9 + number)[:, 0], ("ch1", "ch2", "ch3")),
    ],
    ids=["a line that is mostly still", "the gesture's number", "an electrode that failed once"],
)
def test_every_row_gets_the_same_channels(folder, third, expected, caplog):
    gesture_files(lambda emg, number: (emg, third(number)))
    assert emg_channels() == {expected}
    assert caplog.text.count("Left out") == (len(expected) == 2)


@pytest.mark.parametrize(
    ("header", "cell", "expected", "warning"),
    [
        ("", "2-3", ("ch2", "ch3"), ""),
        ("", "1-2", ("ch1", "ch2"), "takes ch1 (counter), which is no muscle"),
        ("nSeq,a,b,c", "1-2", ("a", "b"), ""),
        ("nSeq,a,b,c", "2-3", ("a", "b"), "so '2-3' takes a, b"),
        ("nSeq,a,b,c", "emg", ("a", "b", "c"), ""),
    ],
)
def test_positions_count_the_columns_as_they_are_stored(folder, header, cell, expected, warning, caplog):
    gesture_files(lambda emg, _: (ROWS % 16, emg, -emg[:, 0]), header, emg_channels=cell)
    assert emg_channels() == {expected}
    assert warning in caplog.text if warning else "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("head", "first", "cell", "rate", "expected"),
    [
        ("Interval=,0.005 s\nChannelTitle=,CH1,CH2,CH3", ROWS / RATE, "2-3", RATE, ("CH1", "CH2")),
        ("Interval=,0.005 s\nChannelTitle=,CH1,CH2,CH3", ROWS / RATE, "2-3", None, ("CH2", "CH3")),
        (OPENSIGNALS, ROWS % 16, "3-4", RATE, ("CH1", "CH2")),
        (OPENSIGNALS, ROWS, "2-3", RATE, ("CH1", "CH2")),
        (OPENSIGNALS, ROWS, "ch2; ch3", RATE, ("CH1", "CH2")),
        (OPENSIGNALS, ROWS, "2", None, ("CH2",)),
    ],
)
def test_a_manifest_from_before_a_header_was_read_takes_the_same_columns(folder, head, first, cell, rate, expected):
    """Such a one gives the rate, which it could not do without."""
    third = np.zeros(200) if head == OPENSIGNALS else muscles("rest", 9)[:, 0]
    gesture_files(lambda emg, _: (first, third, emg), head, emg_channels=cell, emg_rate=rate)
    assert emg_channels() == {expected}


def test_a_decoder_that_was_trained_on_more_than_muscle_still_reads_its_files(folder):
    gesture_files(lambda emg, _: (emg[:, 0], np.sin(ROWS / 9), emg[:, 1]), "a,AccX,b", emg_channels="a; AccX; b")
    assert train() == 0
    gesture_files(lambda emg, _: (emg[:, 0], np.sin(ROWS / 9), emg[:, 1]), "a,AccX,b")
    for source in ("1.csv", "."):
        assert main(["predict", "run", source, "--out", "out.txt"]) == 0
    assert set(myofuse.Decoder.load("run").predict(myofuse.read("1.csv", RATE))["predicted"]) == {"fist"}


def test_targets_in_the_inputs_file_from_init_to_predict(folder, caplog, capsys):
    for number in range(3):
        angle = 2 + np.sin(np.arange(600) / 40)
        write(f"t{number}.txt", muscles("rest", number, 600) * angle[:, None], angle)
    assert main(["init", ".", "--pattern", "t{repetition}.txt", "--channels", "targets=3", "--rate", "200"]) == 0
    assert train(experiment="svr_fusion") == 0
    assert main(["predict", "run", "t2.txt", "--out", "out.csv"]) == 0
    assert "the decoder's 200 Hz is assumed" in caplog.text
    scored, decoded = (pd.read_csv(name)["ch3_predicted"] for name in ("run/predictions.csv", "out.csv"))
    np.testing.assert_allclose(decoded, scored, atol=1e-4)
    write("wider.txt", muscles("rest", 1), muscles("rest", 2))
    assert main(["predict", "run", "wider.txt", "--out", "out.csv"]) == 1
    assert "has 4 channels, but the decoder needs 2" in capsys.readouterr().err


def test_init_finds_titled_targets_and_so_does_a_manifest_without_their_names(folder):
    write("t1.csv", ROWS % 16, muscles("rest", 0), np.sin(ROWS / 9), header="packet,a,b,knee (deg)")
    assert (
        main(["init", ".", *("--pattern=t{repetition}.csv", "--pattern=targets=t{repetition}.csv", "--rate=200")]) == 0
    )
    assert pd.read_csv("recordings.csv")["targets_channels"].tolist() == ["knee"]
    manifest({"emg": "t1.csv", "targets": "t1.csv"})
    streams = myofuse.load_dataset("manifest", ".")[0].streams
    assert {name: each.channels for name, each in streams.items()} == {"emg": ["a", "b"], "targets": ["knee"]}


def test_an_unmarked_class_is_warned_of_and_ignored_and_so_is_the_reaction(folder, caplog):
    codes = [0, 1, 0, 2] * 2
    signal = np.vstack([muscles([*GAINS][code], seed) for seed, code in enumerate(codes)])
    write("long.txt", np.repeat(codes, 200), signal)
    manifest({"emg": "long.txt", "label_column": 1})
    assert emg_channels() == {("ch2", "ch3")}
    assert "The label 0 covers 50 % of the time" in caplog.text
    caplog.clear()
    assert train("data.ignore_labels=[0,7]", "data.reaction_s=0.5") == 0
    assert myofuse.Decoder.load("run").outputs == ["1", "2"]
    assert (pd.read_csv("run/predictions.csv")["time"] % 1).min() >= 0.5
    assert [each.message[:52] for each in caplog.records if each.levelname == "WARNING"] == [
        "data.ignore_labels: no recording has the label '7'. "
    ]
    manifest({"emg": "long.txt", "label_column": 2})
    with pytest.raises(myofuse.MyofuseError, match=r"column 2 .* holds a signal, not labels"):
        emg_channels()


def test_a_bad_event_masks_and_is_no_class(folder):
    write("long.txt", muscles("rest", 0, 400))
    (folder / "events.txt").write_text("onset,duration,label\n1,,fist\n1.25,0.25,BAD_cable\n2,1,open\n")
    manifest({"emg": "long.txt", "emg_offset": 1, "events": "events.txt"})
    fist, opened = myofuse.load_dataset("manifest", ".")
    assert (fist.label, opened.label, len(fist.streams["emg"])) == ("fist", "open", 200)
    assert np.flatnonzero(np.isnan(fist.streams["emg"].samples[:, 0])).tolist() == [*range(50, 100)]


def test_short_files_are_listed_with_the_other_problems_and_flat_channels_are_warned_of(folder, caplog, capsys):
    gesture_files(lambda emg, _: (emg, np.zeros(200)))
    assert train() == 0
    assert "The emg channels ch3 are flat in 3 of the 3 training recordings" in caplog.text
    for name in ("1.csv", "4.csv"):
        write(name, muscles("rest", 0, 20), np.zeros(20))
    (folder / "2.csv").unlink()
    assert train() == 1
    report = capsys.readouterr().err
    assert "has 3 problems" in report
    assert report.count("shorter than one window") == 2


def test_one_notice_stands_for_all_the_files(folder, caplog):
    gesture_files(lambda emg, _: (ROWS, emg))
    emg_channels()
    assert [each.message for each in caplog.records if "counts the rows" in each.message] == [
        "0.csv: column 1 counts the rows, so it is not a signal. Likewise 1.csv, 2.csv, 3.csv and 2 more."
    ]


def test_a_terminal_without_accents_shows_them_escaped(folder, monkeypatch):
    (folder / "a.csv").write_text("time,fléchisseur\n0,1\n0.001,2\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["inspect", "a.csv"]) == 0
    assert rb"fl\xe9chisseur" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(("header", "imu", "emg"), [("AccX,AccY,FDS,EDC", None, None), ("", "1-2", "3-4")])
def test_a_decoder_of_two_sensors_reads_a_manifest_and_one_file(folder, header, imu, emg):
    """Only the IMU tells the gestures apart."""
    gesture_files(lambda moved, number: (moved, muscles("rest", 9 + number)), header, emg_channels=emg)
    rows = pd.read_csv("recordings.csv")
    rows.assign(imu=rows["emg"], imu_channels=imu).to_csv("recordings.csv", index=False)
    recordings = myofuse.load_dataset("manifest", ".")
    each = myofuse.InputSettings(window_s=0.2, features={"name": "time_domain", "set": "hudgins"})
    model = myofuse.ModelSettings("classification", 0.05, {"emg": each, "imu": each}, {"name": "lda", "shrinkage": 0.1})
    myofuse.fit(recordings, myofuse.Recipe("two", model)).save("two.ckpt")
    for source, expected in (("1.csv", ["fist"]), (".", list(GAINS))):
        assert main(["predict", "two.ckpt", source, "--out", "out.txt"]) == 0
        assert list(pd.read_csv("out.txt")["predicted"].unique()) == expected
