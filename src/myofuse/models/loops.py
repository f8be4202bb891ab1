"""When a network may leave torch for compiled loops, and the loop that several share."""

import numpy as np
import torch
from torch import Tensor

from myofuse.core.compiling import compiled_sums


def suits_loops(tensor: Tensor) -> bool:
    """Whether it is ordinary float32 on the CPU, and nothing is recording the operations to export or compile them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.is_autocast_enabled("cpu"):
        return False
    return type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float32


@compiled_sums
def linear_probabilities(frame: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The softmax of a linear layer, for one frame."""
    features, logits = frame.ravel(), np.empty(len(bias), np.float32)
    for row in range(len(bias)):
        total = bias[row]
        for column in range(len(features)):
            total += weight[row, column] * features[column]
        logits[row] = total
    odds = np.exp(logits - logits.max())
    return odds / odds.sum()
