"""Readers register themselves, and a user's is one of them."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from myofuse import READERS, MyofuseError, Recording, Stream, read
from myofuse.datasets.manifest import load


@pytest.fixture(autouse=True)
def forgetting_own_readers(monkeypatch):
    READERS.names()
    monkeypatch.setattr(READERS, "_factories", dict(READERS._factories))


def test_the_reader_in_the_manual_serves_read_and_a_manifest(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8").partition("## A reader of your own")[2]
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0], {"__name__": __name__})
    (tmp_path / "a.bin").write_bytes(b"LOG1\x01\0\xff\xff\x02\0\x03\0")
    assert read(tmp_path / "a.bin", 50).streams["emg"].samples.tolist() == [[1, -1], [2, 3]]
    with pytest.raises(MyofuseError, match=r"a\.bin: states no rate"):
        read(tmp_path / "a.bin")
    (tmp_path / "recordings.csv").write_text("subject,emg,emg_rate,emg_channels\n1,a.bin,50,extensor\n")
    (recording,) = load(tmp_path, None)
    assert recording.streams["emg"].samples.tolist() == [[-1], [3]]


def test_a_users_reader_is_asked_first(tmp_path):
    @READERS.register("mine", lambda path, head: path.stem == "mine")
    def read_mine(path, options):
        return Recording({"grip": Stream(np.load(path), 5)})

    for name in ("mine", "other"):
        np.save(tmp_path / name, np.arange(6.0))
    assert [list(read(tmp_path / name, 5).streams) for name in ("mine.npy", "other.npy")] == [["grip"], ["emg"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["mine"], "how its files are recognised"), (["mine", ".log"], "bytes"), (["mine", b"("], "re.escape")],
)
def test_a_reader_must_say_how_it_is_recognised(arguments, message):
    with pytest.raises(MyofuseError, match=message):
        READERS.register(*arguments)


def test_a_reader_must_give_a_recording(tmp_path):
    READERS.register("mine", b"MINE")(lambda path, options: {})
    (tmp_path / "a").write_bytes(b"MINE")
    with pytest.raises(MyofuseError, match="'mine' gave a dict"):
        read(tmp_path / "a")


def test_a_file_loads_only_the_library_of_its_format(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(9, 2))
    (tmp_path / "a.csv").write_text("a,b\n1,5\n4,2\n3,3\n")
    libraries = {"av", "edfio", "h5py", "numba", "openpyxl", "pandas", "PIL", "pydicom", "scipy", "torch"}
    code = f"""import sys, myofuse
for name in ("a.npy", "a.csv"):
    myofuse.read(name, 10)
    print(sorted({libraries} & set(sys.modules)))"""
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["[]", "['pandas']"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"path": None}, "path=None .* a path"),
        ({"path": ["a.npy"]}, "It takes a path"),
        ({"path": "~nobody-at-all/a.npy"}, "does not exist"),
        ({"rate": True}, "rate=True"),
        ({"rate": 10**400}, "positive number of Hz"),
        ({"encoding": "utf9"}, "encoding=utf9"),
        ({"encoding": 5}, "encoding=5"),
        ({"decimal": "comma"}, "decimal must be"),
    ],
)
def test_a_wrong_argument_is_named_whatever_the_format(tmp_path, arguments, message):
    np.save(tmp_path / "a.npy", np.eye(9, 2))
    assert read(str(tmp_path / "a.npy"), "200").streams["emg"].rate == 200
    with pytest.raises(MyofuseError, match=message):
        read(**{"path": tmp_path / "a.npy", "rate": 200} | arguments)
