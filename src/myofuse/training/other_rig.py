"""Carrying a decoder's weights over to a rig with another rate or channel count."""

import logging
import math
from dataclasses import replace

import torch

from myofuse.config.recipe import InputSettings
from myofuse.config.run import DataSettings
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import RATE_TOLERANCE, Recording, Stream
from myofuse.inference.decoder import Decoder
from myofuse.inference.frontend import Frontend, FrontendSpec, describe_shape, plan_frontend

log = logging.getLogger(__name__)


def on_rig_of(parent: Decoder, example: Recording) -> Decoder:
    """The parent itself, unless its network `suits_any_rig` and the example is from another.

    It is then rebuilt for that rig, with the weights that it has `carried_over`. It has no outputs until it is adapted.
    """
    if not parent.network.suits_any_rig:
        return parent
    streams = {name: example.streams[name] for name in parent.frontends if name in example.streams}
    others = {name: each for name, each in streams.items() if _is_of_another_rig(each, parent.frontends[name])}
    if not others:
        return parent
    spec = parent.spec.copy()
    spec["outputs"] = []
    highpass_hz = DataSettings.named(example.dataset).highpass_hz
    planned = {name: _planned(parent.frontends[name], each, highpass_hz) for name, each in others.items()}
    spec["inputs"] = spec["inputs"] | planned
    with torch.random.fork_rng(devices=[]):
        moved = Decoder(spec, parent.provenance, replace(parent.record, has_random_head=True, target_ranges=None))
    own, known = moved.network.state_dict(), moved.network.carried_over(parent.network.state_dict())
    moved.network.load_state_dict(own | {name: known[name] for name in own if known[name].shape == own[name].shape})
    for name in others:
        rigs = [
            f"{describe_shape(each.shape)} at {each.rate_hz:g} Hz"
            for each in (parent.frontends[name], moved.frontends[name])
        ]
        log.info("The decoder's %s input changes from %s to %s, and its head is new.", name, *rigs)
        if others[name].is_envelope != parent.frontends[name].spec["is_envelope"]:
            log.warning("One rig gives an envelope and the other raw sEMG, so the weights are unlikely to be of use.")
    return moved.eval()


def _is_of_another_rig(stream: Stream, frontend: Frontend) -> bool:
    if not math.isclose(stream.rate, frontend.rate_hz, rel_tol=RATE_TOLERANCE):
        return True
    if stream.samples.shape[1:] == frontend.shape:
        return False
    try:
        frontend.conform(stream, "The calibration")  # which picks the decoder's channels from among more, by name
    except MyofuseError:
        return True
    return False


def _planned(frontend: Frontend, stream: Stream, highpass_hz: float | None) -> FrontendSpec:
    """The old rig may have needed no high-pass, where this one has an offset."""
    kept = {key: value for key, value in frontend.spec.items() if key in ("pad", "features", "scaling")}
    kept["stages"] = [
        each | {"low_hz": each["low_hz"] or highpass_hz} if each["name"] == "butterworth" else each
        for each in frontend.spec["stages"]
    ]
    return plan_frontend(stream, InputSettings.of({**kept, "window_s": frontend.length / frontend.rate_hz}))
