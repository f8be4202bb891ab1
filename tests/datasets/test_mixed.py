"""Several rigs as one."""

import numpy as np
import pytest
from scipy import signal

import myofuse
from myofuse import MyofuseError
from myofuse.cli import main
from tests.commands import QUIET


def write_rig(folder, rate, channels, scale=1.0, change=lambda samples: samples):
    """Channel i is a tone of 40 + 4 i Hz on an offset, with one of 160 Hz that 200 samples a second cannot hold."""
    folder.mkdir()
    times, rows = np.arange(2 * rate)[:, None] / rate, ["subject,label,split,emg,emg_rate"]
    tones = np.sin(2 * np.pi * (40 + 4 * np.arange(channels)) * times) + (rate > 400) * np.sin(2 * np.pi * 160 * times)
    for index, split in enumerate(["train", "train", "test"]):
        noise = 0.01 * np.random.default_rng([rate, index]).normal(size=tones.shape)
        np.save(folder / f"{index}.npy", change(scale * (tones + noise + 50)))
        rows.append(f"p{index},fist,{split},{index}.npy,{rate}")
    (folder / "recordings.csv").write_text("\n".join(rows))
    return folder


@pytest.fixture
def rigs(tmp_path):
    return [write_rig(tmp_path / "band", 200, 4), write_rig(tmp_path / "grid", 2048, 12, scale=1e-4)]


def peaks_hz(recording):
    stream = recording.streams["emg"]
    frequencies, powers = signal.periodogram(stream.samples, stream.rate, axis=0)
    return frequencies[powers.argmax(0)].round().tolist()


def test_rigs_get_the_lowest_rate_the_fewest_channels_and_one_level(rigs):
    recordings = myofuse.load_dataset("mixed", sources=rigs)
    assert [each.subject for each in recordings] == [
        f"{rig}/p{index}" for rig in ("band", "grid") for index in range(3)
    ]
    assert [each.split for each in recordings] == 2 * ["train", "train", "test"]
    assert {(each.label, each.streams["emg"].rate, each.streams["emg"].samples.shape) for each in recordings} == {
        (None, 200, (400, 4))
    }
    assert peaks_hz(recordings[0]) == [40, 44, 48, 52]
    assert all(np.diff(peaks_hz(each)).tolist() == [12, 12, 12] for each in recordings[3:])
    # Half of the grid's power was above 100 Hz, and has not been folded down.
    powers = [np.square(each.streams["emg"].samples).mean() for each in recordings[2:4]]
    assert powers == pytest.approx([1, 0.5], rel=0.1)


def test_the_rig_can_be_chosen_and_a_person_is_the_same_when_read_alone(rigs):
    everyone = myofuse.load_dataset("mixed", sources=rigs, rate_hz=1000, channels=8)
    assert everyone[0].streams["emg"].samples.shape == (2000, 8)
    assert peaks_hz(everyone[0]) == [40, 40, 44, 44, 48, 48, 52, 52]
    (alone,) = myofuse.load_dataset("mixed", subjects="grid/p1", sources=rigs, rate_hz=1000, channels=8)
    np.testing.assert_array_equal(alone.streams["emg"].samples, everyone[4].streams["emg"].samples)


def test_masked_samples_divide_a_recording(tmp_path):
    def masked(samples):
        samples[[30, 200], 1] = np.nan
        return samples

    pieces = myofuse.load_dataset(
        "mixed", subjects="band/p0", sources=[write_rig(tmp_path / "band", 200, 4, 1, masked)]
    )
    assert [(each.streams["emg"].start_s, len(each.streams["emg"])) for each in pieces] == [(0.155, 169), (1.005, 199)]
    assert len({each.name for each in pieces}) == 2
    assert all(np.isfinite(each.streams["emg"].samples).all() for each in pieces)


def test_a_corpus_of_mixed_sources_is_divided_by_person_and_pretrains(rigs, tmp_path):
    myofuse.prepare_corpus({"name": "manifest", "root": rigs[1]}, tmp_path / "stored")
    simulated = {"name": "simulated_gestures", "subjects": [1], "options": {"repetitions": 2, "duration_s": 0.3}}
    data, counts = {"name": "mixed", "options": {"sources": [str(rigs[0]), str(tmp_path / "stored"), simulated]}}, []
    prepared = myofuse.prepare_corpus(data, tmp_path / "all", progress=lambda _, parts: counts.append(parts))
    assert (prepared.bad_files, prepared.subjects, counts[0]) == ([], 7, 5)  # a manifest is one part
    stored, direct = myofuse.load_dataset("corpus", tmp_path / "all"), myofuse.load_dataset("mixed", **data["options"])
    assert [each.streams["emg"].content_hash for each in stored] == [
        each.streams["emg"].content_hash for each in direct
    ]
    assert [each.simulated for each in stored[5:7]] == [False, True]
    brief = ["experiment=tcn_lstm_pretrain", "trainer.max_epochs=1", "fit.steps_per_epoch=2", "fit.batch_size=4"]
    where = ["data=corpus", f"data.root={tmp_path / 'all'}", f"run_dir={tmp_path / 'run'}"]
    assert main(["train", *brief, *where, *QUIET]) == 0
    assert myofuse.Decoder.load(tmp_path / "run").frontends["emg"].shape == (4,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "sources"),
        ({"sources": ["3dd"]}, "neither a folder nor a dataset.*3dc"),
        ({"sources": ["band", "band"]}, "the same name"),
        ({"sources": ["band"], "subjects": ["p1"]}, "no source 'p1'"),
        ({"sources": [{"name": "3dc", "fold": 1}]}, "takes only"),
        ({"sources": [{"name": "manifest", "root": "band", "options": {"emg_is_envelope": True}}]}, "no raw sEMG"),
        ({"sources": [{"root": "band", "subjects": ["p0"]}], "subjects": ["band/p1"]}, "not among the subjects"),
        ({"sources": [{"root": "band", "highpass_hz": 100}]}, "Lower its highpass_hz"),
        ({"sources": ["band"], "root": "grid"}, "would be ignored"),
        ({"sources": ["flat"]}, "no sEMG that varies"),
    ],
)
def test_sources_that_cannot_be_mixed_are_refused(rigs, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_rig(tmp_path / "flat", 200, 4, scale=0)
    with pytest.raises(MyofuseError, match=message):
        myofuse.load_dataset("mixed", **arguments)


def test_a_corpus_is_not_kept_when_a_source_has_changed(rigs, tmp_path):
    data = {"name": "mixed", "options": {"sources": [str(rigs[0])]}}
    assert [myofuse.prepare_corpus(data, tmp_path / "all").recordings for _ in range(2)] == [3, 3]
    (table := rigs[0] / "recordings.csv").write_text(table.read_text().rpartition("\n")[0])
    with pytest.raises(MyofuseError, match="sources have changed"):
        myofuse.prepare_corpus(data, tmp_path / "all")


def test_a_source_is_named_after_its_folder_and_is_said_to_lack_a_test_set(rigs, monkeypatch, caplog):
    monkeypatch.chdir(rigs[0])
    (rigs[0] / "recordings.csv").write_text("subject,emg,emg_rate\n1,0.npy,200\n2,1.npy,200")
    for source in ({"root": ".", "subjects": [2]}, {"root": "recordings.csv", "subjects": [2]}):
        assert [each.subject for each in myofuse.load_dataset("mixed", sources=[source])] == ["band/2"]
    assert "band names no test set" in caplog.text
    with pytest.raises(MyofuseError, match="leaves out all labels"):
        myofuse.fit(myofuse.load_dataset("mixed", sources=["."]))
