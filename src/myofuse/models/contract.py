"""Whether a network does what `Network` asks of it, so that its offline scores hold when it is streamed."""

from copy import deepcopy

import torch
from torch import Tensor

from myofuse.core.errors import MyofuseError
from myofuse.models.base import Inputs, Network

PROBE_FRAMES = 7  # beyond its context
_TOLERANCE = 1e-3  # of the largest value
_USE_STEP = "For memory across frames, write `step(codes, state)`, which gives the outputs and the next state."


@torch.no_grad()
def require_contract(network: Network, frames: Inputs, outputs: int) -> None:
    """Try a copy of it on scaled frames, {modality: (time, *features)}, and refuse it with the first fault found."""
    name, inputs = type(network).__name__, {modality: each[None] for modality, each in frames.items()}
    count = len(next(iter(frames.values())))

    def require(holds: bool, fault: str) -> None:
        if not holds:
            raise MyofuseError(f"The network {name} would decode differently when streamed: {fault}")

    with torch.random.fork_rng(devices=[]):
        network = deepcopy(network).cpu().eval()
        network.encode(inputs)  # which gives lazy layers their weights
        for parameter in network.parameters():
            if not parameter.any():  # a layer that starts at zero would hide all that is before it
                parameter.normal_(std=0.1)
        codes = network.encode(inputs)
        if not isinstance(codes, Tensor) or codes.shape[:2] != (1, count):
            raise MyofuseError(
                f"{name}.encode must give (batch, time, code), but gave {_shape(codes)} for (1, {count})."
            )
        require(
            _alike(codes, network.encode(inputs)),
            f"`encode` answers the same frames in two ways. Keep no state in attributes, and draw no random numbers "
            f"in evaluation mode. {_USE_STEP}",
        )
        alone = [network.encode({key: each[:, [at]] for key, each in inputs.items()}) for at in range(count)]
        require(
            _alike(codes, torch.cat(alone, 1)), f"`encode` must take each frame alone, and looks at others. {_USE_STEP}"
        )

        if not (isinstance(answer := network.step(codes, None), tuple) and len(answer) == 2):
            raise MyofuseError(f"{name}.step must give (outputs, state), but gave {_shape(answer)}.")
        method = "step" if network.is_recurrent else "decode"
        if _shape(whole := answer[0]) != _shape(torch.empty(1, count, outputs)) or (
            network.is_recurrent and network.context > 1
        ):
            raise MyofuseError(
                f"{name} gave {_shape(whole)} for {count} frames and {outputs} outputs. `decode` must give (batch, "
                "time - context + 1, outputs), and `step`, with a `context` of 1, (batch, time, outputs)."
            )
        state, pieces = None, []
        for piece in codes.tensor_split([1, 2, count // 2 + 1], 1):
            piece, state = network.step(piece, state)
            pieces.append(piece)
        remedy = (
            "Start from the `state` that it is given, and hand back the next."
            if network.is_recurrent
            else f"One output may depend on the last `context` frames, now {network.context}. {_USE_STEP}"
        )
        require(
            _alike(whole, torch.cat(pieces, 1)), f"`{method}` looks ahead, or depends on how frames are cut. {remedy}"
        )
        require(
            _alike(whole[:, network.context - 1 :], network(inputs)),
            f"training calls its `forward`, which differs from `encode` and `{method}`. Leave `forward` as it is.",
        )


def _alike(first: Tensor, second: Tensor) -> bool:
    scale = float(first.nan_to_num(0, 0, 0).abs().max()) if first.numel() else 0.0
    return first.shape == second.shape and torch.allclose(first, second, 0, _TOLERANCE * scale, equal_nan=True)


def _shape(value: object) -> str:
    return str(tuple(value.shape)) if isinstance(value, Tensor) else f"a {type(value).__name__}"
