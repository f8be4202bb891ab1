"""The tensors of a decoder: each modality's frontend, the network, and the scaling of the targets."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from myofuse.config.recipe import Block
from myofuse.core.errors import MyofuseError
from myofuse.core.tasks import TASKS, Task
from myofuse.features.band_covariance import BandCovariance
from myofuse.inference.framing import Framer, Frames
from myofuse.inference.frontend import Frontend, FrontendSpec
from myofuse.models.base import NETWORKS, Examples, Inputs, Problem

# Consecutive frames: their times, their features by modality, and by modality which of them are sound.
FeatureBatch = tuple[np.ndarray, Mapping[str, Tensor], Mapping[str, np.ndarray]]


class DecoderSpec(TypedDict):
    task: Task
    step_s: float
    outputs: list[str]
    inputs: dict[str, FrontendSpec]
    network: Block
    adapter: NotRequired[Block]


class Pipeline(nn.Module):
    """What offline and live decoding both run. `spec` describes it in plain data, as a checkpoint stores it."""

    target_minimum: Tensor
    target_range: Tensor
    _initial_sums: list[float] | None

    def __init__(self, spec: DecoderSpec, provenance: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.spec, self.provenance = spec.copy(), dict(provenance or {})
        self.task: Task = spec["task"]
        self.task_type = TASKS[self.task]
        self.outputs: list[str] = list(spec["outputs"])
        self.frontends = {name: Frontend(name, each) for name, each in spec["inputs"].items()}
        self.inputs = nn.ModuleDict(self.frontends)
        self.step_s = Framer(self.frontends, spec["step_s"]).step_s
        shapes = {name: frontend.feature_shape for name, frontend in self.frontends.items()}
        self.network = NETWORKS.build(spec["network"], Problem(self.task, shapes, tuple(self.outputs), self.step_s))
        self.register_buffer("target_minimum", torch.zeros(len(self.outputs)))
        self.register_buffer("target_range", torch.ones(len(self.outputs)))
        self.count_as_untrained()
        self.register_load_state_dict_post_hook(Pipeline.count_as_fitted)

    @property
    def causal(self) -> bool:
        return all(frontend.causal for frontend in self.frontends.values())

    @property
    def classical(self) -> bool:
        """Whether it has a closed form alone, and nothing for gradient steps to train."""
        return next(self.parameters(), None) is None

    @property
    def fitted(self) -> bool:
        """Whether the weights were loaded or have changed since they were drawn, by whichever training loop."""
        if self._initial_sums is not None and self._initial_sums != self._sums():
            self.count_as_fitted()  # so that later predictions do not sum the weights again
        return self._initial_sums is None

    @property
    def blank(self) -> bool:
        """Whether not even its scaling has been fitted."""
        scaled = any(each.mean.any() or (each.deviation != 1).any() for each in self.frontends.values())
        return not (self.fitted or scaled or self.network.prepared)

    def count_as_fitted(self, *_: object) -> None:
        self._initial_sums = None

    def count_as_untrained(self) -> None:
        self._initial_sums = self._sums() or None

    def start_from_data(self, examples: Examples) -> None:
        """Let a new network choose its starting weights, which does not make it a fitted one."""
        if not self.fitted:
            self.network.start_from_data(examples)
            self.count_as_untrained()

    def for_inference(self) -> Self:
        """Itself, or a copy if it is in training or on a GPU: a callback may use a decoder in the midst of a fit."""
        return self if not self.training and self.target_range.is_cpu else deepcopy(self).cpu().eval()

    @contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """Move it there for a while. At any other time a decoder is on the CPU, where it frames and follows."""
        if device == (home := self.target_range.device):
            yield
            return
        try:
            self.to(device)
            yield
        finally:
            self.to(home)

    def require_fitted(self, action: str) -> None:
        if not self.fitted:
            raise MyofuseError(
                f"This decoder is not fitted, so it cannot {action}. Train it with myofuse.fit or a Trainer, or open "
                "a trained one with Decoder.load."
            )

    def forward(self, features: Inputs) -> Tensor:
        """{modality: (batch, time, *features)} -> (batch, time - context + 1, outputs), as the network gives them."""
        return self.network({name: frontend(features[name]) for name, frontend in self.frontends.items()})

    def interpret(self, outputs: Tensor) -> Tensor:
        """The network's outputs as class probabilities, or as targets in their own units."""
        if self.task == "classification":
            return outputs.softmax(-1)
        return torch.addcmul(self.target_minimum, outputs, self.target_range)

    @property
    def projection(self) -> Tensor | None:
        """The network's, if the features can be made through it."""
        (frontend, *others), filters = self.frontends.values(), self.network.projection()
        is_plain = isinstance(frontend.features, BandCovariance) and frontend.features.is_plain
        if filters is None or others or not is_plain or frontend.spec["scaling"] != "none":
            return None
        return filters.cpu()

    def features_of(self, frames: Iterable[Frames], projection: Tensor | None = None) -> Iterator[FeatureBatch]:
        for batch in frames:
            features = {name: windows.features(projection) for name, windows in batch.windows.items()}
            sound = {name: windows.sound for name, windows in batch.windows.items()}
            for lost in self.frontends.keys() - features.keys():
                features[lost] = torch.full((len(batch.times), *self.frontends[lost].feature_shape), torch.nan)
                sound[lost] = np.zeros(len(batch.times), dtype=bool)
            yield batch.times, features, sound

    def _sums(self) -> list[float]:
        tensors = [each for each in [*self.network.parameters()] or self.network.buffers() if not is_lazy(each)]
        # NumPy's sums, unlike torch's, do not depend on the number of threads.
        return [np.nansum(np.abs(each.detach().cpu().double().numpy())) for each in tensors]
