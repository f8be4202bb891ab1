"""Training speed of the published cascade, beside the layer-by-layer network that encodes four frames a window."""

from functools import partial

import torch

from benchmarks.plain_cascade import plain_forward, stacked
from benchmarks.timing import best_seconds
from myofuse.models.base import Problem
from myofuse.models.cascade import Cascade

WINDOWS = 32
SHAPES = {"emg": (96, 4), "bmode": (35, 35)}


def step(network, forward, inputs) -> None:
    network.zero_grad()
    forward(inputs).square().mean().backward()


def main() -> None:
    print(f"Forward and backward, {WINDOWS} windows, float32, {torch.get_num_threads()} threads")
    for modalities in (["emg"], ["bmode"], ["emg", "bmode"]):
        shapes = {name: SHAPES[name] for name in modalities}
        network = Cascade(Problem("regression", shapes, tuple("abcd"), 1 / 60))
        frames = {name: torch.randn(1, WINDOWS + network.context - 1, *shape) for name, shape in shapes.items()}
        windows = stacked(frames, network.context)
        with torch.no_grad():
            torch.testing.assert_close(network(frames)[0], plain_forward(network, windows), atol=1e-5, rtol=1e-4)
        fast = best_seconds(partial(step, network, network, frames))
        plain = best_seconds(partial(step, network, partial(plain_forward, network), windows), repeats=3)
        rates = f"{WINDOWS / fast:6.0f} windows/s, plain {WINDOWS / plain:4.0f}"
        print(f"{' + '.join(modalities):12} {rates}: {plain / fast:.1f} times")


if __name__ == "__main__":
    main()
