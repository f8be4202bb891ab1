"""Which template does each block of a decoder in C, and with what numbers."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import orth
from torch import Tensor

from myofuse.exporting.blueprint import Averages, Blueprint, Mix, Sections
from myofuse.exporting.c.constants import PANEL, Layer, rounded
from myofuse.features.band_covariance import BandCovariance, hum_waves
from myofuse.features.time_domain import TimeDomain
from myofuse.features.windows import Latest, Root
from myofuse.inference.strength import KNEE, TIMES_REST
from myofuse.models import tangent_space, templates
from myofuse.models.control_net import ControlNet, PopulationControlNet, averaged_past
from myofuse.models.covariance_net import CovarianceNet
from myofuse.models.lda import LDA
from myofuse.models.motion import EMG_LIMIT, Motion

_DESCRIPTORS = ("mav", "zc", "ssc", "wl", "rms", "iemg")
_USE_ONNX = "Try --format onnx-whole, or train experiment=td_lda, gesture, control or motion."
# Of a section's denominator at 0 Hz and at Nyquist. Under it, single precision would amplify its own rounding too much.
_LEAST_DENOMINATOR = 1e-3


class Part(NamedTuple):
    template: str
    context: dict[str, Any]
    operations: int  # multiply-adds for each decision, nearly


class Parts:
    """With `int8`, it rounds the weights of the blueprint's decoder in place, so that Python and C have the same."""

    def __init__(self, blueprint: Blueprint, int8: bool) -> None:
        self._blueprint, self._int8 = blueprint, int8
        self._length, self._width = blueprint.frontend.length, blueprint.width
        features: dict[type, Callable[[Any], list[Part]]] = {
            TimeDomain: self._time_domain,
            BandCovariance: self._band_covariance,
            Root: self._root,
            Latest: self._root,
        }
        networks: dict[type, Callable[[Any], list[Part]]] = {
            LDA: self._lda,
            CovarianceNet: self._covariance_net,
            ControlNet: self._control_net,
            PopulationControlNet: self._control_net,
            Motion: self._motion,
        }
        frontend, network = blueprint.frontend, blueprint.decoder.network
        if type(network) not in networks:
            blueprint.refuse("network", blueprint.decoder.spec["network"]["name"], _USE_ONNX)
        if type(frontend.features) not in features:
            blueprint.refuse("feature set", frontend.spec["features"]["name"], _USE_ONNX)
        if int8 and isinstance(network, LDA | Motion) and frontend.spec["scaling"] != "element":
            remedy = "Its features differ too much in size. Leave out int8, or set model.inputs.emg.scaling=element."
            blueprint.refuse("scaling", frontend.spec["scaling"], remedy, "C with 8-bit weights")
        with torch.no_grad():
            self.all = [
                self._stages(),
                *features[type(frontend.features)](frontend.features),
                Part("layer", {"panel": PANEL, "in_pairs": isinstance(network, ControlNet)}, 0),
                *networks[type(network)](network),
                Part("rules", {"rules": [(type(each).__name__, each) for each in blueprint.rules]}, 0),
            ]
        if blueprint.meter:
            good = np.arange(self._width)[blueprint.meter.good_channels]
            context = {"meter": blueprint.meter, "good": good, "knee": KNEE, "times_rest": TIMES_REST}
            self.all.append(Part("strength", context, self._length * self._width))

    def _stages(self) -> Part:
        steps, features = self._blueprint.steps, self._blueprint.frontend.features
        # A count of sign changes turns on the last bit of a sample near zero.
        counts_signs = isinstance(features, TimeDomain) and bool({"zc", "ssc"} & set(features.names))
        filters = [each for each in steps if isinstance(each, Sections)]
        is_double = bool(filters) and (counts_signs or not all(map(_suits_single_precision, filters)))
        operations = 0
        for step in steps:
            if isinstance(step, Mix):
                operations += int(np.count_nonzero(step.weights))
            elif isinstance(step, Sections):
                operations += 5 * len(step.sections) * step.width
            elif isinstance(step, Averages):
                operations += len(step.weights) * step.width
        context = {
            "steps": [(type(each).__name__, each) for each in steps],
            "is_double": is_double,
            "widest": max([self._width, *(each.width for each in steps)]),
        }
        return Part("stages", context, operations * self._blueprint.stride)

    def _time_domain(self, features: TimeDomain) -> list[Part]:
        for name in features.names:
            if name not in _DESCRIPTORS:
                self._blueprint.refuse("feature", name, f"C has {', '.join(_DESCRIPTORS)}. {_USE_ONNX}")
        return [Part("time_domain", {"names": features.names}, len(features.names) * self._length * self._width)]

    def _band_covariance(self, features: BandCovariance) -> list[Part]:
        length, width, frontend = self._length, self._width, self._blueprint.frontend
        if features.is_envelope:
            return [Part("band_covariance", {"stops": []}, length * width**2)]
        hums = orth(hum_waves(frontend.rate_hz, length, frontend.spec["features"]["mains_hz"])).T
        cosines = math.sqrt(2) / length * np.cos(np.pi * np.arange(4 * length) / (2 * length))
        context = {"stops": list(accumulate(features.sizes)), "hums": hums, "cosines": cosines}
        operations = width * (2 * hums.size + sum(features.sizes) * (length // 2 + width))
        return [Part("band_covariance", context, operations)]

    def _root(self, features: Root | Latest) -> list[Part]:
        return [Part("root", {"power": features.power if isinstance(features, Root) else None}, self._width)]

    def _lda(self, network: LDA) -> list[Part]:
        if len(network.frames.pca):
            self._blueprint.refuse("network", "lda with pca", "Leave out its pca, or use --format onnx-whole.")
        discriminant = self._layer(network.weight, network.bias)
        return [Part("lda", {"discriminant": discriminant}, _operations(discriminant))]

    def _motion(self, network: Motion) -> list[Part]:
        linears: Any = {"first": network.adapter["emg"], "second": network.hidden[1], "head": network.head}
        layers = {name: self._layer(each.weight, each.bias) for name, each in linears.items()}
        zero, step = self._blueprint.decoder.target_scale
        context = {"limit": EMG_LIMIT, "offsets": zero + step * network.centre, "gains": step * network.spread}
        return [Part("motion", layers | context, _operations(*layers.values()))]

    def _covariance_net(self, network: CovarianceNet) -> list[Part]:
        linear, radial = network.head.weight.tensor_split([network.adapter.size], 1)
        layers = {"metric": self._layer(network.metric.weight, network.metric.bias)}
        layers["linear"] = self._layer(linear, network.head.bias)
        if (used := radial.any(0)).any():  # there may have been fewer frames than centres
            layers["centres"] = self._points(self._rounded(network.centres)[used])
            # Neighbouring centres are neighbouring frames, and so about as close to any point.
            layers["radial"] = Layer.of(self._rounded(radial, carrying=True)[:, used], None, self._int8)
        filters = network.adapter.mixing @ network.adapter.whitening
        bands, kept, channels = filters.shape
        context = {"filters": filters, "silence": tangent_space.SILENCE, "centres": None, **layers}
        operations = _operations(*layers.values()) + bands * kept * channels * (channels + kept)
        return [_logarithm(network.adapter.log, bands), Part("covariance_net", context, operations)]

    def _control_net(self, network: ControlNet) -> list[Part]:
        own, intent = network.templates, network.intent
        memory: Any = intent.memory
        widths = own.members.sum(1).int().tolist()
        *by_view, powers = own.points.split([*widths, own.channels], -1)
        views, points = self._layer(own.views.T), [self._points(self._rounded(each)) for each in by_view]
        layers = {
            "evidence": self._layer(intent.evidence.weight, intent.evidence.bias),
            "before_own": self._layer(intent.before.own.weight, intent.before.own.bias),
            "before_others": self._layer(intent.before.others.weight),
            "gates_of_input": self._layer(memory.weight_ih_l0, memory.bias_ih_l0),
            "gates_of_memory": self._layer(memory.weight_hh_l0, memory.bias_hh_l0),
            "after_own": self._layer(intent.after.own.weight, intent.after.own.bias),
            "after_others": self._layer(intent.after.others.weight),
            "verdict": self._layer(intent.verdict.weight, intent.verdict.bias),
        }
        matching = {
            "own": own,
            "constants": templates,
            "views": views,
            "points": points,
            "starts": np.cumsum([0, *widths]),
            "ways": powers[:, templates.SHOWN] - own.floor,
            "averaged": 1 + averaged_past(network.step_s),
        }
        operations = sum(
            _operations(each) * (1 if "others" in name else len(own.points)) for name, each in layers.items()
        )
        return [
            *([] if own.log is None else [_logarithm(own.log, own.bands)]),
            Part("templates", matching, _operations(views, *points, *points)),
            Part("intent", {"layers": layers, "units": memory.hidden_size, "sharpness": network.sharpness}, operations),
        ]

    def _rounded(self, weight: Tensor, carrying: bool = False) -> Tensor:
        return weight.copy_(rounded(weight, carrying)) if self._int8 else weight

    def _layer(self, weight: Tensor, bias: Tensor | None = None) -> Layer:
        return Layer.of(self._rounded(weight), bias, self._int8)

    def _points(self, points: Tensor) -> Layer:
        """It gives x.p - p.p / 2, so that the squared distance of x from each point is x.x less twice that."""
        return Layer.of(points, -points.square().sum(-1) / 2, self._int8)


def _logarithm(log: tangent_space.RidgedLog, bands: int) -> Part:
    side, order = len(log.identity), len(log.coefficients)
    operations = bands * side**2 * (2 * (order - 1) * side + order**2)
    return Part("logarithm", {"side": side, "order": order, "coefficients": log.coefficients}, operations)


def _operations(*layers: Layer) -> int:
    return sum(each.weights.size for each in layers)


def _suits_single_precision(step: Sections) -> bool:
    """A filter that blocks any offset can be given the samples without theirs, which would swamp single precision."""
    _, _, _, _, a1, a2 = step.sections.T
    blocks_offsets = abs(np.prod(step.sections[:, :3].sum(1) / (1 + a1 + a2))) < 1e-9
    return bool(blocks_offsets and (1 + a2 - np.abs(a1)).min() > _LEAST_DENOMINATOR)
