"""Video, image sequences and DICOM."""

import hashlib
import shutil
import tracemalloc

import av
import numpy as np
import pydicom.examples
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from myofuse import MyofuseError, read
from tests.io.binary_files import WRITERS, numbered_frames, write_dicom, write_video

CODECS = {"mp4": "libx264", "mov": "libx264", "mkv": "ffv1", "avi": "libx264", "webm": "libvpx", "ts": "libx264"}
CODECS |= {"flv": "libx264", "wmv": "wmv2", "y4m": "rawvideo", "gif": "gif"}


def write_folder(folder, numbers, frames):
    for number, frame in zip(numbers, frames, strict=True):
        Image.fromarray(frame).save(folder / f"frame{number}.png")
    return folder


@pytest.mark.parametrize(("suffix", "codec"), CODECS.items())
def test_each_container_reads_whole_or_not_at_all(tmp_path, suffix, codec):
    path = write_video(tmp_path / f"a.{suffix}", codec=codec)
    video, data = read(path).streams["bmode"], path.read_bytes()
    assert (video.rate, video.timestamps) == (25, None)
    np.testing.assert_allclose(video.samples[:], numbered_frames(), atol=2)
    for share in (0.3, 0.6, 0.9):
        path.write_bytes(data[: int(share * len(data)) | 1])
        with pytest.raises(MyofuseError):
            read(path)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_dropped_frames_keep_their_times(tmp_path, suffix):
    slots = np.array([0, 1, 2, 3, 7, 8, 9, 10, 11, 13, 14, 15])
    video = read(write_video(tmp_path / f"a.{suffix}", slots=slots, rate=30)).streams["bmode"]
    assert video.rate == pytest.approx(30)
    np.testing.assert_allclose(video.times, slots / 30, atol=1e-6)
    np.testing.assert_allclose(video.between(7 / 30, 9 / 30).samples[:], numbered_frames()[4:6], atol=2)


@pytest.mark.parametrize(
    ("name", "degrees", "is_mirrored"),
    [("a.mp4", 0, False), ("a.mp4", 90, False), ("a.mov", 180, False), ("a.mkv", -90, False), ("a.mp4", 90, True)],
)
def test_frames_are_turned_as_a_player_shows_them(tmp_path, name, degrees, is_mirrored):
    stored = np.zeros((3, 32, 48), np.uint8)
    stored[:, :16, :16] = 200
    path = write_video(tmp_path / name, stored, turn=(degrees, is_mirrored), qp="0")
    shown = np.rot90(stored, degrees // 90, axes=(1, 2))[..., :: -1 if is_mirrored else 1]
    video = read(path).streams["bmode"]
    assert video.samples.shape == shown.shape
    np.testing.assert_allclose(video.samples[:], shown, atol=2)
    of_the_file = hashlib.sha256(hashlib.sha256(path.read_bytes()).digest()).hexdigest()
    assert (video.content_hash == of_the_file) == (degrees == 0)


@pytest.fixture(scope="module")
def reordered_video(tmp_path_factory):
    path = write_video(tmp_path_factory.mktemp("video") / "a.mp4", numbered_frames(30), g="8", bf="3", sc_threshold="0")
    return read(path).streams["bmode"].samples


@given(rows=st.slices(30))
def test_any_slice_in_any_order(reordered_video, rows):
    np.testing.assert_allclose(reordered_video[rows], numbered_frames(30)[rows], atol=2)


def test_memory_does_not_grow_with_length(tmp_path):
    def peak_bytes(count):
        path = write_video(tmp_path / f"{count}.mp4", numbered_frames(count, 128, 128), preset="ultrafast")
        tracemalloc.start()
        frames = read(path).streams["bmode"].samples
        assert sum(len(frames[first : first + 20]) for first in range(0, count, 20)) == count
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(400) < 1.2 * peak_bytes(40)


def test_real_video_equals_pyav(real_data):
    path = real_data("gastrocnemius") / "Ultrasound" / "Clips" / "p6_isokinetic500_01_push_01.mp4"
    video = read(path).streams["bmode"]
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
    np.testing.assert_allclose(video.times, [frame.time - frames[0].time for frame in frames], atol=1e-4)
    for row in (40, 3):
        assert np.abs(video.samples[row] - frames[row].to_ndarray(format="gray").astype(int)).max() <= 1


def test_images_in_natural_order_with_a_missing_number_as_a_gap(tmp_path):
    numbers = np.array([*range(1, 10), 11, 12, 13])
    (write_folder(tmp_path, numbers, numbered_frames()) / "notes.txt").write_text("left arm")
    with pytest.raises(MyofuseError, match="--rate"):
        read(tmp_path)
    video = read(tmp_path, 20).streams["bmode"]
    np.testing.assert_array_equal(video.samples[:], numbered_frames())
    np.testing.assert_allclose(video.times, (numbers - 1) / 20)


def test_sixteen_bit_images_are_scaled_not_wrapped(tmp_path):
    write_folder(tmp_path, range(12), numbered_frames().astype(np.uint16) * 257)
    np.testing.assert_array_equal(read(tmp_path, 20).streams["bmode"].samples[:], numbered_frames())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "frame5.png").write_bytes(b""), r"frame5\.png.*empty"),
        (lambda folder: Image.new("L", (8, 8)).save(folder / "frame5.png"), r"frame5\.png.*differs in size"),
        (lambda folder: shutil.copy(folder / "frame5.png", folder / "mask5.png"), "not of one sequence"),
    ],
)
def test_a_folder_that_is_not_one_whole_sequence(tmp_path, spoil, message):
    spoil(write_folder(tmp_path, range(12), numbered_frames()))
    with pytest.raises(MyofuseError, match=message):
        read(tmp_path, 20).streams["bmode"].samples[:]


@pytest.mark.parametrize("name", ["a.dcm", "rle.dcm", "a.tif"])
def test_frames_within_one_file(tmp_path, name):
    video = read(WRITERS[name](tmp_path / name), 25 if name == "a.tif" else None).streams["bmode"]
    assert video.rate == 25
    np.testing.assert_array_equal(video.samples[3:9], numbered_frames()[3:9])


def test_dicom_frame_times_and_grey_scale(tmp_path):
    steps = [0, *[20] * 5, 60, *[20] * 5]
    frames = (255 - numbered_frames().astype(np.uint16)) << 4
    video = read(write_dicom(tmp_path / "a", frames, "MONOCHROME1", 12, FrameTimeVector=steps)).streams["bmode"]
    assert video.rate == 50
    np.testing.assert_allclose(video.times, np.cumsum(steps) / 1000)
    np.testing.assert_array_equal(video.samples[:], numbered_frames())


def test_a_dicom_playback_rate_is_not_a_frame_rate(tmp_path):
    with pytest.raises(MyofuseError, match="--rate"):
        read(write_dicom(tmp_path / "a", RecommendedDisplayFrameRate=30))


def test_a_scanners_jpeg_cine_equals_pydicom():
    video, expected = read(pydicom.examples.get_path("ybr_color")).streams["bmode"], pydicom.examples.ybr_color
    assert (len(video), video.rate) == (expected.NumberOfFrames, 1000 / expected.FrameTime)
    np.testing.assert_allclose(video.samples[17], Image.fromarray(expected.pixel_array[17]).convert("L"), atol=1)
