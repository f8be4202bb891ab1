import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from myofuse import Stream
from myofuse.cli import main
from myofuse.evaluation.quality import check_stream
from tests.io.binary_files import numbered_frames, write_c3d, write_edf, write_video


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def found(name, stream):
    return {(flag.kind, flag.channel) for flag in check_stream(name, stream)}


@pytest.fixture
def faulty(tmp_path):
    emg, times = noise(4000, 8), np.arange(4000) / 1000
    emg[:, 1] = 3.0
    emg[:, 2] = emg[:, 2].clip(-2, 2)
    emg[:, 3] += 2 * np.sin(2 * np.pi * 49.8 * times) + 500
    emg[:, 4] += 2 * np.sin(2 * np.pi * 60 * times) + 30 * times
    emg[1000:1250, 5] = np.nan
    emg[2000:3000, 6] = 0
    emg[:, 7] *= 1e-4
    names = ["sound", "dead", "railed", "europe", "america", "holed", "dropout", "$\\loose\x1b[2J$"]
    np.savez(tmp_path / "a.npz", emg=emg, fs=1000, channels=names, unit="mV")
    return tmp_path / "a.npz"


def test_each_fault_is_flagged_on_its_own_channel(faulty, capsys):
    assert main(["inspect", str(faulty), "--json"]) == 0
    emg = json.loads(capsys.readouterr().out)["streams"]["emg"]
    assert (emg["shape"], emg["rate"], emg["unit"], emg["duration_s"]) == ([4000, 8], 1000, "mV", 4)
    kinds = ["flat", "clipped", "mains", "mains", "gap", "flat", "flat"]
    assert [(flag["channel"], flag["kind"]) for flag in emg["flags"]] == list(
        zip(emg["channels"][1:], kinds, strict=True)
    )
    details = {flag["channel"]: flag["detail"] for flag in emg["flags"]}
    assert details["holed"].endswith("0.25 s from 1.00 s")
    assert float(details["railed"].split()[0]) == pytest.approx(4.55, abs=0.7)  # beyond two standard deviations
    for channel, mains in [("europe", "50 Hz"), ("america", "60 Hz")]:
        assert details[channel].endswith(mains)
        assert float(details[channel].split()[0]) == pytest.approx(67, abs=3)  # a power of 2 beside 1


@pytest.mark.parametrize(
    "stream",
    [
        Stream(noise(500, 64), 1000),
        Stream(noise(1000, 8).round(), 200),
        Stream(np.abs(noise(2000, 2)).clip(0.5), 100, is_envelope=True),
        Stream(noise(1, 2), 1000),
    ],
    ids=["short", "coarse", "envelope", "one sample"],
)
def test_sound_signals_are_left_alone(stream):
    assert not found("emg", stream)


def test_a_jump_in_the_time_stamps():
    (flag,) = check_stream("emg", Stream(noise(90, 1), 100, timestamps=np.delete(np.arange(100), np.s_[40:50]) / 100))
    assert (flag.kind, flag.detail) == ("gap", "the time stamps skip 10 samples, for 0.1 s from 0.40 s")


def test_frozen_video_despite_compression_and_a_running_clock(tmp_path, capsys):
    frames = np.random.default_rng(0).integers(40, 200, (40, 12, 12), np.uint8).repeat(8, 1).repeat(8, 2)
    assert not found("bmode", Stream(frames, 25))
    frames[10:30] = frames[10]
    frames[:, :4, :4] = numbered_frames(40, 4, 4)
    main(["inspect", str(write_video(tmp_path / "a.mp4", frames))])
    assert "frozen: bmode: the image stands still for 0." in capsys.readouterr().out


def test_listing(tmp_path, capsys):
    main(["inspect", str(write_edf(tmp_path / "a.edf"))])
    lines = capsys.readouterr().out.splitlines()
    assert {"emg: 200 x 2, 100 Hz, 2 s, in uV", "  channels: EMG a, EMG b", "events: fist (1)"} <= set(lines)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_in_the_terminal_and_the_plot(faulty, tmp_path, capsys):
    assert main(["inspect", str(faulty), "--plot", str(tmp_path / "a.png")]) == 0
    assert "\x1b" not in capsys.readouterr().out
    red, green, _ = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"), int).T
    assert np.mean(red - green > 100) > 0.05  # the flagged channels


def test_a_plot_of_every_kind_of_stream(tmp_path):
    amode, markers = noise(12, 2, 50), noise(12, 2, 3)
    amode[3, 0] = markers[:, 1] = np.nan
    np.savez(tmp_path / "a.npz", amode=amode, markers=markers, bmode=numbered_frames(), fps=10)
    assert main(["inspect", str(tmp_path / "a.npz"), "--plot", str(tmp_path / "a.svg")]) == 0
    assert all(f"{name}: 10 Hz" in (tmp_path / "a.svg").read_text() for name in ("amode", "markers", "bmode"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "--rate"), (["--rate", "-5"], "positive"), (["--rate", "100", "--plot", "a.doc"], ".png")],
)
def test_mistakes(tmp_path, capsys, arguments, message):
    np.save(tmp_path / "a.npy", noise(100, 2))
    assert main(["inspect", str(tmp_path / "a.npy"), *arguments]) == 1
    assert message in capsys.readouterr().err


def test_help_imports_no_numpy_and_a_run_no_torch(tmp_path):
    script = """
import contextlib, sys
from myofuse.cli import main
with contextlib.suppress(SystemExit):
    main(["inspect", "--help"])
assert "numpy" not in sys.modules
assert main(["inspect", sys.argv[1]]) == 0
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, write_c3d(tmp_path / "a.c3d")], check=True, capture_output=True)
