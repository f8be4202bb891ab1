"""Compiled forms of the networks' layers, and when they may stand in. `benchmarks.tuned` times each of them."""

from collections.abc import Callable, Iterable, Sized

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from myofuse.models.base import Network

Shortcut = Callable[[np.ndarray], np.ndarray]

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def suits_loops(tensor: Tensor) -> bool:
    """Whether it is ordinary float32 on the CPU, and nothing records the operations to export or transform them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.is_autocast_enabled("cpu"):
        return False
    if torch._C._are_functorch_transforms_active() or unpack_dual(tensor).tangent is not None:
        return False
    return type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float32


def may_bypass_layers(network: Network, inputs: Iterable[Tensor]) -> bool:
    """Not while anyone looks inside, by a hook on a layer or by the gradient of an input."""
    return all(suits_loops(each) and not each.requires_grad for each in inputs) and not any(_layer_hooks(network))


def unless_hooked(network: Network, modality: str, shortcut: Shortcut) -> Shortcut:
    """The `shortcut`, which goes through the layers whenever one has a hook. That may come in the midst of a stream."""
    hooks = _layer_hooks(network)

    @torch.no_grad()
    def through_layers(frame: np.ndarray) -> np.ndarray:
        return network.encode({modality: torch.tensor(frame)[None, None]})[0, 0].softmax(-1).numpy()

    return lambda frame: through_layers(frame) if any(hooks) else shortcut(frame)


def _layer_hooks(network: Network) -> list[Sized]:
    """Torch's own tables of them. Those of the network itself do not count, as they fire in any case."""
    _, *layers = network.modules()
    shared = [getattr(nn.modules.module, f"_global{kind}") for kind in _HOOKS]
    return shared + [getattr(layer, kind) for layer in layers for kind in _HOOKS]
