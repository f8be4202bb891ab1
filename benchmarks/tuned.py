"""What each tuned form saves a user, on one thread: python -m benchmarks.tuned [WORD of the rows to run]

The same work runs in turns with the form and with its plain stand-in. Decoders are fitted on noise.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.latency import CASES, CLASSES, fitted_on_noise
from myofuse import Decoder, FeatureCache, Recipe, Recording, Stream, fit
from myofuse.features.base import WindowFeatures

Work = Callable[[], object]
ROUNDS, PUSHES = 5, 200
RNG = np.random.default_rng(0)


@cache
def decoder_of(experiment: str) -> Decoder:
    return fitted_on_noise(experiment, CASES[experiment], RNG)


def noise(experiment: str, seconds: float, **fields: object) -> Recording:
    sensors = CASES[experiment].items()
    return Recording({name: Stream(each.noise(seconds, RNG), each.rate_hz) for name, each in sensors}, **fields)


def live(experiment: str) -> Work:
    decoder = decoder_of(experiment)
    step = {name: each.noise(decoder.step_s, RNG) for name, each in CASES[experiment].items()}

    def work() -> None:
        stream = decoder.stream()
        for _ in range(PUSHES):
            stream.push_arrays(**step)

    return work


def predicting(experiment: str) -> Work:
    return partial(decoder_of(experiment).predict, noise(experiment, 60))


def fitting(experiment: str) -> Work:
    """As much as one participant of `3dc`."""
    takes = [noise(experiment, 5, label=str(label), repetition=take) for take, label in np.ndindex(4, CLASSES)]

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            fit(takes, Recipe.named(experiment), cache=FeatureCache(folder))

    return work


def training(experiment: str) -> Work:
    """Forward and backward, 32 windows."""
    decoder = decoder_of(experiment)
    frames = decoder.network.context + 31
    features = {name: torch.rand(1, frames, *each.feature_shape) for name, each in decoder.frontends.items()}
    return lambda: decoder(features).square().mean().backward()


def never(*_: object) -> None:
    return None


def layer_by_layer(images: torch.Tensor, layers: torch.nn.ModuleList) -> torch.Tensor:
    maps = images[:, None]
    for index, layer in enumerate(layers):
        maps = layer((maps.relu() if index else maps).contiguous(memory_format=torch.channels_last))
    return maps


# What is tuned, the work in which it counts, and the name to replace to go without it.
FORMS = [
    ("Upsampling", training, "cascade", "models.cascade.upsampled", layer_by_layer),
    ("Upsampling", live, "cascade", "models.cascade.upsampled", layer_by_layer),
    ("That and the pooled convolutions", training, "cascade", "models.cascade.may_bypass_layers", never),
    ("That and the pooled convolutions", live, "cascade", "models.cascade.may_bypass_layers", never),
    ("Matrix logarithm", predicting, "gesture", "models.tangent_space.suits_loops", never),
    ("Matrix logarithm", fitting, "gesture", "models.tangent_space.suits_loops", never),
    ("Half of the radial fit's products", fitting, "gesture", "models.covariance_net._STRIP", 1024),
    ("One frame without torch", live, "gesture", "models.covariance_net.CovarianceNet.shortcut", never),
    ("One frame without torch", live, "td_lda", "models.lda.LDA.shortcut", never),
    ("Band covariances", live, "gesture", "features.band_covariance.worth_compiling", never),
    ("Hudgins' features", live, "td_lda", "features.time_domain.worth_compiling", never),
    ("Hudgins' features", predicting, "td_lda", "features.time_domain.worth_compiling", never),
    ("Filter", live, "td_lda", "features.filters.worth_compiling", never),
    ("RMS by depth", predicting, "amode_gesture", "features.amode.DepthRms.sliding", WindowFeatures.sliding),
]


def main() -> None:
    torch.set_num_threads(1)
    for name, kind, experiment, target, plain in FORMS:
        if not all(word in f"{name} {kind.__name__} {experiment}" for word in sys.argv[1:]):
            continue
        work, seconds = kind(experiment), np.empty((ROUNDS + 1, 2))
        for turn, without in np.ndindex(seconds.shape):
            with patch(f"myofuse.{target}", plain) if without else nullcontext():
                started = time.process_time()
                work()
                seconds[turn, without] = time.process_time() - started
        tuned_ms, plain_ms = 1e3 * np.median(seconds[1:], axis=0) / (PUSHES if kind is live else 1)
        figures = f"{tuned_ms:8.2f} ms, without {plain_ms:8.2f}: {plain_ms / tuned_ms:.2f} times"
        print(f"{name:34} {experiment:14} {kind.__name__:11} {figures}", flush=True)


if __name__ == "__main__":
    main()
