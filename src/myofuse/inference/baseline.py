"""What a decoder keeps of its training data, so that a stream can tell how the signals have changed since."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


class Baseline(nn.Module):
    """One modality's tensors by name. It holds whichever a checkpoint has, and so none from before format 3."""

    @property
    def tensors(self) -> dict[str, Tensor]:
        return dict(self.named_buffers())

    def keep(self, tensors: Mapping[str, Tensor]) -> None:
        self._buffers.clear()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **keywords: Any) -> None:
        own = {key.removeprefix(prefix): tensor for key, tensor in state_dict.items() if key.startswith(prefix)}
        self.keep({name: torch.empty_like(tensor) for name, tensor in own.items()})
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)
