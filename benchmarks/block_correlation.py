"""Block correlation beside vectorised NumPy, decoding apart: python -m benchmarks.block_correlation"""

import numpy as np
from einops import rearrange

from benchmarks.timing import best_seconds
from myofuse.features.base import Signal
from myofuse.features.bmode import BlockCorrelation

FRAMES, SIDE, BLOCK, FLOOR = 64, 560, 16, 10


def with_numpy(frames: np.ndarray) -> np.ndarray:
    """Each frame is centred and normalised once, in single precision."""
    pattern = "time (row y) (column x) -> time row column (y x)"
    blocks = rearrange(frames * (frames >= FLOOR), pattern, y=BLOCK, x=BLOCK).astype(np.float32)
    blocks -= blocks.mean(-1, keepdims=True)
    lengths = np.sqrt(np.vecdot(blocks, blocks))
    spreads = lengths[1:] * lengths[:-1]
    correlations = np.zeros_like(lengths)
    np.divide(np.vecdot(blocks[1:], blocks[:-1]), spreads, out=correlations[1:], where=spreads > 0)
    return correlations


def main() -> None:
    rng = np.random.default_rng(0)
    frames = rng.integers(0, 128, (SIDE, SIDE), np.uint8) + rng.integers(0, 128, (FRAMES, SIDE, SIDE), np.uint8)
    frames[:, : 2 * BLOCK] = 0
    stage = BlockCorrelation(Signal(60, (SIDE, SIDE)), block=BLOCK, floor=FLOOR)
    np.testing.assert_allclose(stage(frames), with_numpy(frames), atol=1e-5)
    ours, plain = best_seconds(lambda: stage(frames)), best_seconds(lambda: with_numpy(frames))
    print(f"{FRAMES / ours:.0f} frames/s on one thread, NumPy {FRAMES / plain:.0f}: {plain / ours:.1f} times")


if __name__ == "__main__":
    main()
