"""Recordings as they would look had the ultrasound probe moved."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from myofuse.config.recipe import MovedProbe
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Stream
from myofuse.features.bmode import checked_box


def move_probe(recording: Recording, rows: int, columns: int, box: Sequence[int] | None = None) -> Recording:
    """The recording with its video moved down by `rows` and right by `columns` pixels, as frames are read.

    Only the image inside `box` (as in `data.crop`) moves. The strip that this uncovers mirrors the image beside it:
    a scanner's clock never slides into the crop, and no black border gives the shift away.
    """
    if "bmode" not in recording.streams:
        raise MyofuseError(f"{recording.name}: has no bmode stream to shift. Set data.test_video_shift=null.")
    video = recording.streams["bmode"]
    box = checked_box(box, video.samples.shape[1:])
    if not all(isinstance(by, int) and abs(by) < size for by, size in zip((rows, columns), box[2:], strict=True)):
        raise MyofuseError(
            f"{recording.name}: its image of {box[2]} x {box[3]} cannot be shifted by [{rows}, {columns}]. "
            "Give [rows, columns] in whole pixels, each less than the image."
        )
    if rows == columns == 0:
        return recording
    moved = replace(video, samples=_MovedFrames(video, rows, columns, box))
    return replace(recording, streams={**recording.streams, "bmode": moved})


def moved_copies(
    recording: Recording, seed: int, *, copies: int, reach: float = 0.05, box: Sequence[int] | None = None
) -> list[Recording]:
    """Copies for training, each shifted at random by up to the share `reach` of the image's height and width."""
    size = np.array(checked_box(box, recording.streams["bmode"].samples.shape[1:])[2:])
    shifts = np.rint(np.random.default_rng(seed).uniform(-reach, reach, (copies, 2)) * size).astype(int)
    return [
        replace(move_probe(recording, rows, columns, box), name=f"{recording.name}-moved{number}")
        for number, (rows, columns) in enumerate(shifts.tolist(), start=1)
    ]


def with_moved_probes(
    recordings: Sequence[Recording], settings: MovedProbe | None, box: Sequence[int] | None, seed: int
) -> list[Recording]:
    """The training recordings, and copies of those with video as if the probe had moved."""
    options = MovedProbe.of(settings or {}).as_config()
    filmed = [each for each in recordings if "bmode" in each.streams]
    copies = [moved_copies(each, seed * len(filmed) + index, box=box, **options) for index, each in enumerate(filmed)]
    return [*recordings, *(copy for own in copies for copy in own)]


class _MovedFrames:
    def __init__(self, video: Stream, rows: int, columns: int, box: tuple[int, int, int, int]) -> None:
        self._video, self._rows, self._columns, self._box = video, rows, columns, box
        self.shape: tuple[int, ...] = tuple(video.samples.shape)
        self.dtype: np.dtype = video.samples.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        from torchvision.transforms.v2.functional import crop_video, pad_video

        frames = torch.from_numpy(np.array(self._video.samples[rows]))
        if len(frames):
            image = crop_video(frames, *self._box)
            down, right = self._rows, self._columns
            uncovered = [max(right, 0), max(down, 0), max(-right, 0), max(-down, 0)]
            padded = pad_video(image, uncovered, padding_mode="reflect")
            image.copy_(crop_video(padded, max(-down, 0), max(-right, 0), *self._box[2:]))
        return frames.numpy()

    def content_hash(self) -> str:
        description = f"{self._video.content_hash}:mirrored:{self._rows}:{self._columns}:{self._box}"
        return hashlib.sha256(description.encode()).hexdigest()
