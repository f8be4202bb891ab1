"""What the releases up to 9ba632a let a user do to a network, before it had `step` and said when it was fitted."""

import inspect
from typing import Any

import numpy as np
from torch import nn


class FreeStepName(nn.Module):
    """An older network may have a submodule called `step`, which the method must not hide."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "step":
            vars(self)[name] = value


def is_own_helper(network: Any) -> bool:
    """Whether the `step` of this class is merely a method that its `encode` or `decode` calls."""
    called = {name for each in (network.encode, network.decode) for name in inspect.unwrap(each).__code__.co_names}
    return not callable(network.step) or (
        "step" in called and "state" not in inspect.signature(network.step).parameters
    )


def weight_sums(network: nn.Module) -> list[float]:
    """Weights that were changed by hand, or in a loop without Lightning, counted as fitted with no word of it."""
    # NumPy's sums, unlike torch's, do not depend on the number of threads.
    tensors = [*network.parameters()] or network.buffers()
    return [np.nansum(np.abs(each.detach().cpu().double().numpy())) for each in tensors]
