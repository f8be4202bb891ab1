"""When a network may leave torch for compiled loops."""

import torch
from torch import Tensor


def suits_loops(tensor: Tensor) -> bool:
    """Whether it is ordinary float32 on the CPU, and nothing is recording the operations to export or compile them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.is_autocast_enabled("cpu"):
        return False
    return type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float32
