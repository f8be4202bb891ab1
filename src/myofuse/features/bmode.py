"""Stages for B-mode video: frames in, small maps out."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from myofuse.errors import MyofuseError
from myofuse.features.base import STAGES, Signal, Stage
from myofuse.features.compiled import _compiled
from myofuse.settings.checks import Box, checked

# The kernel's 32-bit sums hold a column of this many products of two grey values.
_LARGEST_BLOCK = 1024
GreyValue = Annotated[int, Field(ge=0, le=255), "a grey value from 0 to 255"]


def frame_size(shape: Sequence[int]) -> tuple[int, int]:
    if len(shape) != 2:
        raise MyofuseError(f"B-mode frames must be grey images of height x width, not of shape {tuple(shape)}.")
    return shape[0], shape[1]


def checked_box(box: Sequence[int] | None, shape: Sequence[int]) -> tuple[int, int, int, int]:
    """(top, left, height, width) of a crop that lies within frames of `shape`; `None` is the whole frame."""
    rows, columns = frame_size(shape)
    if box is None:
        return 0, 0, rows, columns
    top, left, height, width = checked(Box, box, "data.crop")
    if not (0 <= top < top + height <= rows and 0 <= left < left + width <= columns):
        raise MyofuseError(
            f"data.crop={list(box)} is empty or reaches outside the frames, which are {rows} high and {columns} wide. "
            "Give [top, left, height, width] within them, or null."
        )
    return top, left, height, width


def as_grey_values(frames: np.ndarray) -> np.ndarray:
    """Frames as uint8. Other types must hold the same whole numbers, since floors and sums assume that scale."""
    if frames.dtype == np.uint8:
        return frames
    grey = frames.clip(0, 255).astype(np.uint8)
    if not np.array_equal(grey, frames):
        raise MyofuseError(
            f"B-mode frames must hold whole grey values from 0 to 255; these are {frames.dtype} from "
            f"{frames.min():g} to {frames.max():g}. Scale them and convert them to uint8."
        )
    return grey


@STAGES.register("crop")
class Crop(Stage):
    """Keeps `box`, [top, left, height, width], such as the image without the scanner's interface; `None` keeps all."""

    def __init__(self, signal: Signal, *, box: Any = None) -> None:
        self.box = checked_box(box, signal.shape)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if self.box[2:] == chunk.shape[1:]:
            return chunk
        from torchvision.transforms.v2.functional import crop_video

        # Torch cannot share memory that is read-only or runs backwards.
        shareable = chunk if chunk.flags.writeable and min(chunk.strides) >= 0 else chunk.copy()
        return crop_video(torch.from_numpy(shareable), *self.box).numpy()


@STAGES.register("block_correlation")
class BlockCorrelation(Stage):
    """Pearson's r of each block with the same block of the frame before, after zeroing grey values under `floor`.

    uint8 (time, height, width) -> float32 (time, height // block, width // block). The first frame and blocks
    without variance give 0.
    """

    def __init__(self, signal: Signal, *, block: int = 16, floor: GreyValue = 10) -> None:
        largest = min(*frame_size(signal.shape), _LARGEST_BLOCK)
        if not 2 <= block <= largest:
            raise MyofuseError(
                f"block={block} does not fit frames of {signal.shape[0]} x {signal.shape[1]}. "
                f"Use a whole number from 2 to {largest}, or a larger data.crop."
            )
        self.block, self.floor = block, floor
        self._previous = np.zeros(signal.shape, np.uint8)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        # One memory layout, so that the kernel is compiled once.
        frames = np.require(as_grey_values(chunk), requirements=["C", "W"])
        return _correlate_blocks(frames, self._previous, self.block, self.floor)

    def reset(self) -> None:
        self._previous.fill(0)


@_compiled
def _correlate_blocks(frames: np.ndarray, previous: np.ndarray, block: int, floor: int) -> np.ndarray:
    """Leaves the last frame, floored, in `previous`. Sums are exact integers, so a blank block is exactly blank."""
    count, rows, columns = len(frames), frames.shape[1] // block, frames.shape[2] // block
    width, pixels = columns * block, block * block
    correlations = np.zeros((count, rows, columns), np.float32)
    # Summing down the columns of a band of blocks first gives long rows that the processor takes in parallel.
    new_sums, old_sums = np.empty(width, np.uint32), np.empty(width, np.uint32)
    new_squares, old_squares = np.empty(width, np.uint32), np.empty(width, np.uint32)
    products = np.empty(width, np.uint32)
    darkest = np.uint8(floor)
    for time in range(count):
        for row in range(rows):
            new_sums[:] = old_sums[:] = new_squares[:] = old_squares[:] = products[:] = 0
            for y in range(row * block, (row + 1) * block):
                new_line, old_line = frames[time, y], previous[y]
                for x in range(width):
                    new = np.uint32(new_line[x] if new_line[x] >= darkest else np.uint8(0))
                    old = np.uint32(old_line[x])
                    old_line[x] = new
                    new_sums[x] += new
                    old_sums[x] += old
                    new_squares[x] += new * new
                    old_squares[x] += old * old
                    products[x] += new * old
            for column in range(columns):
                new_sum = old_sum = new_square = old_square = product = 0
                for x in range(column * block, (column + 1) * block):
                    new_sum += int(new_sums[x])
                    old_sum += int(old_sums[x])
                    new_square += int(new_squares[x])
                    old_square += int(old_squares[x])
                    product += int(products[x])
                spread = float(pixels * new_square - new_sum * new_sum) * float(pixels * old_square - old_sum * old_sum)
                if spread > 0:
                    correlations[time, row, column] = (pixels * product - new_sum * old_sum) / np.sqrt(spread)
    return correlations
