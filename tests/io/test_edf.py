import edfio
import numpy as np
import pytest

from myofuse import MyofuseError, read
from myofuse.core.recording import Event
from tests.io.binary_files import EMG, write_edf


@pytest.mark.parametrize("bdf", [False, True])
def test_mixed_rates_units_and_annotations(tmp_path, bdf):
    recording = read(write_edf(tmp_path / "a.edf", bdf=bdf))
    emg, other = recording.streams.values()
    assert (emg.channels, emg.rate, emg.unit) == (["EMG a", "EMG b"], 100, "uV")
    assert (other.channels, other.rate, other.unit) == (["Angle"], 10, "deg")
    np.testing.assert_allclose(emg.samples, EMG[:, :2], atol=1e-5 if bdf else 1e-3)
    assert recording.events == [Event(0.5, 1.0, "fist")]


def test_a_muscles_name_is_emg_and_ecg_is_not(tmp_path):
    streams = read(write_edf(tmp_path / "a.edf", ["Biceps", "ECG II"])).streams
    assert (streams["emg"].channels, streams["ecg"].channels) == (["Biceps"], ["ECG II"])


def test_a_pause_is_a_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+1\x14\x14", b"+7\x14\x14"))
    np.testing.assert_allclose(read(path).streams["emg"].times[98:102], [0.98, 0.99, 7.0, 7.01])


def test_a_file_that_was_never_closed_gives_its_whole_records(tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf")
    data = path.read_bytes()
    path.write_bytes(data[:236] + b"-1      " + data[244:-10])
    assert len(read(path).streams["emg"]) == 100
    assert "-1 records" in caplog.text


def test_bids_sidecars_are_inherited_by_their_entities(tmp_path, caplog):
    folder = tmp_path / "sub-03" / "emg"
    folder.mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "task-grip_channels.tsv").write_text(
        "name\ttype\tunits\tstatus\nEMG b\tECG\tuV\tgood\nEMG a\tEMG\tV\tbad\nAngle\tJNTANG\tdeg\tn/a\n"
    )
    (folder / "sub-03_task-rest_events.tsv").write_text("onset\tduration\n0\t9\n")
    events = folder.parent / "sub-03_task-grip_events.tsv"
    events.write_text("onset\tduration\ttrial_type\tvalue\n1.5\tn/a\tcue\tleft\n0.25\t1\tpower grip\t3\n")
    path = write_edf(folder / "sub-03_task-grip_emg.edf")
    recording = read(path)
    channels = {name: stream.channels for name, stream in recording.streams.items()}
    assert channels == {"emg": ["EMG a"], "ecg": ["EMG b"], "jntang": ["Angle"]}
    assert recording.events == [Event(0.25, 1, "power grip"), Event(1.5, 0, "cue/left")]
    assert (recording.subject, recording.streams["emg"].unit) == ("03", "uV")
    assert "marks EMG a as bad" in caplog.text
    assert "states V" in caplog.text
    events.write_text("onset\tduration\n1\t1\nsoon\t1\n")
    with pytest.raises(MyofuseError, match=r"events\.tsv, line 3"):
        read(path)


@pytest.mark.parametrize("dataset", ["emg_CustomBipolar", "emg_TwoWristbands"])
def test_real_files_equal_edfio(real_data, dataset):
    (path,) = (real_data("formats") / "bids" / dataset).rglob("*_emg.edf")
    emg, signals = read(path).streams["emg"], edfio.read_edf(path).signals
    np.testing.assert_array_equal(emg.samples.T, [signal.data for signal in signals])
    assert (emg.channels, emg.rate) == ([signal.label for signal in signals], 2000)


def test_real_malformed_header(real_data):
    (path,) = (real_data("formats") / "bids" / "emg_Multimodal").rglob("*_emg.edf")
    with pytest.raises(MyofuseError, match="EDF header is malformed"):
        read(path)


def test_the_temporalis_is_no_temperature(tmp_path):
    assert read(write_edf(tmp_path / "a.edf", ["Temporalis", "Masseter"])).streams["emg"].channels == [
        "Temporalis",
        "Masseter",
    ]


def test_bad_spans_and_padding_are_masked_and_a_sidecars_other_unit_is_warned_of(tmp_path, caplog):
    samples = np.append(np.random.default_rng(0).normal(size=370), np.zeros(30))
    signals = [edfio.EdfSignal(samples, 100, label=label, physical_dimension="uV") for label in ("a", "joint")]
    notes = [edfio.EdfAnnotation(1, 0.5, "BAD_IK"), edfio.EdfAnnotation(2, 1, "badminton")]
    edfio.Edf(signals, annotations=notes).write(tmp_path / "sub-1_emg.edf")
    (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\tunits\na\tEMG\tµV\njoint\tMISC\trad\n", "utf-8")
    for stream in read(tmp_path / "sub-1_emg.edf").streams.values():
        assert np.flatnonzero(np.isnan(stream.samples)).tolist() == [*range(100, 150), *range(370, 400)]
    assert (
        caplog.text.count("but the data file states")
        == caplog.text.count("states rad, but the data file states uV")
        == 1
    )
