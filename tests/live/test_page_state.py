"""What the page's server says and refuses, on a clock of the test's own."""

import json
from dataclasses import replace

import numpy as np
import pytest

from myofuse import MyofuseError, Stream
from myofuse.live import Decision
from myofuse.live.chunks import header_of
from myofuse.live.own_parts import OwnParts
from myofuse.live.status import OFF_RATE, DecoderFacts, Status
from myofuse.live.web.server import PageServer
from myofuse.live.web.workspace import Workspace
from tests.live.running import eventually

EMG = Stream(np.random.default_rng(0).normal(size=(60_000, 2)), 1000)
PLAN = {"person": "a", "kind": "gestures", "names": ["b", "c"], "repetitions": 1, "hold_s": 1, "countdown_s": 0}
DECODER = DecoderFacts("first", True, ["rest", "in", "out"], [], [], None, ["rest"])
TEST = {"settings": {"right": "out", "left": "in", "timeout_s": 1}}


class Bench:
    def __init__(self, folder):
        self.folder, self.now_s, self.told = folder, 0.0, []
        self.status = Status([{"name": "band", "state": "live"}], {"emg": header_of(EMG)}, decoder=DECODER)

    def ask(self, request, **arguments):
        return self.server.handle(request, arguments)

    def after(self, seconds, view, state="live", decision=None):
        """The last frame."""
        for _ in range(round(10 * seconds)):
            self.now_s += 0.1
            status = replace(self.status, sources=[{"name": "band", "state": state}])
            decisions = [replace(decision or Decision(0, "rest"), time=self.now_s)]
            self.server.receive({"emg": EMG.between(self.now_s - 0.1, self.now_s)}, decisions, [], status)
            self.server._writer.submit(tuple).result()
            frame = self.ask("frame", view=view)["frame"]
        return frame


@pytest.fixture
def bench(tmp_path, monkeypatch):
    bench = Bench(tmp_path)
    monkeypatch.setattr("myofuse.live.web.server.now", lambda: bench.now_s)
    given = {"myo": (tmp_path, {"emg": {"shape": [8], "rate_hz": 200}})}
    bench.server = PageServer(Workspace(tmp_path, given, OwnParts()), lambda *message: bench.told.append(message))
    bench.after(1, "record")
    yield bench
    bench.server.close()


@pytest.mark.parametrize(
    ("view", "state", "reason"),
    [("use", "live", "not drawn"), ("record", OFF_RATE, "off its rate"), ("record", "stalled", "No samples came")],
)
def test_a_recording_pauses_with_its_own_reason(bench, view, state, reason):
    bench.ask("record", plan=PLAN)
    assert reason in bench.after(4, view, state)["session"]["problem"]
    assert not list(bench.folder.rglob("*.npz"))


def test_prompts_stop_when_the_decoders_process_falls_silent(bench):
    bench.ask("record", plan=PLAN)
    for _ in range(4):
        bench.now_s += 1
        frame = bench.ask("frame", view="record")["frame"]
    assert (frame["is_frozen"], "did not answer" in frame["session"]["problem"]) == (True, True)


def test_the_table_of_takes_follows_the_folder(bench):
    bench.ask("record", plan=PLAN)
    session = bench.after(5, "record")["session"]
    assert (session["done"], "experiment=control" in session["command"]) == ([[True], [True]], True)
    bench.ask("redo", label="c", repetition=1)
    bench.after(0.5, "record")
    bench.ask("stop")
    session = bench.after(2, "record")["session"]
    assert (session["done"], session["problem"], session["command"]) == ([[True], [False]], "You stopped it.", None)
    renamed = (bench.folder / session["name"]).rename(bench.folder / "monday")
    (renamed / "b_1.npz").unlink()
    frame = bench.after(2, "record")
    assert (frame["sessions"], frame["session"]["name"]) == (["monday"], "monday")
    assert frame["session"]["done"] == [[False], [False]]
    bench.ask("resume")
    assert (bench.after(5, "record")["session"]["done"], list(bench.folder.iterdir())) == ([[True], [True]], [renamed])


def test_a_checkpoint_for_another_device_is_listed_with_the_reason(bench):
    frame, reason = bench.after(1, "use"), "it needs sEMG of 8 channels at 200 Hz, not 2 channels at 1000 Hz"
    assert (frame["checkpoints"], frame["unsuited"]) == ([], {"myo": reason})
    with pytest.raises(MyofuseError, match=reason):
        bench.ask("use", checkpoint="myo")


def test_a_test_is_of_one_decoder_as_it_was_at_the_start(bench):
    bench.status = replace(bench.status, follows=True)
    bench.after(0.1, "test")
    bench.ask("test", **TEST)
    bench.after(4.5, "test")
    for request, arguments in {"follow": {"on": False}, "steady": {"steadiness": 1}, "teach": {"label": "in"}}.items():
        with pytest.raises(MyofuseError, match="A test is under way"):
            bench.ask(request, **arguments)
    assert bench.told == []
    bench.status = replace(bench.status, follows=False)  # as the user's own program can
    result = eventually(lambda: "report" in (shown := bench.after(0.1, "test")["result"]) and shown)
    assert [result[key] for key in ("decoder", "following", "tried", "planned")] == ["first", True, 2, 12]
    assert "settings changed" in result["cut_short"]
    assert json.loads((bench.folder / result["report"] / "fitts.json").read_text())["settings"]["following"] is True


def test_the_timeline_has_the_recent_commands_and_rejections(bench):
    bench.after(20, "use")
    bench.after(2, "use", decision=Decision(0, "in"))
    runs = bench.after(1, "use", decision=Decision.hold(0, "rejected"))["timeline"]["runs"]
    assert [run[1:] for run in runs] == [[-3, "rest", None], [-1, "in", None], [0, "hold", "rejected"]]
    assert len(bench.after(16, "use")["timeline"]["runs"]) == 1


def test_two_quick_clicks_save_one_snapshot(bench):
    for wait_s in (0.1, 0.2, 3):
        bench.after(wait_s, "use")
        bench.ask("snapshot")
    assert len(bench.told) == len(list(bench.folder.iterdir())) == 2


def test_effort_bends_the_chosen_joint_of_the_simulated_wearer(bench):
    joints = DecoderFacts("joints", False, ["index", "ring"], [0, 0], [1, 1], None)
    bench.status = replace(bench.status, decoder=joints, wearer_gestures=[])
    for change in ({"gesture": "ring"}, {"effort": 0.4}):
        bench.ask("wearer", **change)
        bench.after(0.1, "use")
    assert [message[2].bends for message in bench.told] == [{"index": 0, "ring": 1}, {"index": 0, "ring": 0.4}]
