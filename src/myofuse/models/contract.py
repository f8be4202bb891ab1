"""Whether a network does what `Network` asks of it, so that its offline scores hold when it is streamed."""

from contextlib import ExitStack

import torch
from torch import Tensor

from myofuse.core.errors import MyofuseError
from myofuse.models.base import Inputs, Network

PROBE_FRAMES = 7  # beyond its context
_TOLERANCE = 1e-3  # of the largest value
_USE_STEP = "For memory across frames, write `step(codes, state)`, which gives the outputs and the next state."
_BATCH_FIRST = "Tensors are (batch, time, ...), so a GRU, an LSTM or a transformer needs batch_first=True."
_OWN_FORWARD = "only training calls its `forward`. Leave `forward` as it is, and write `decode` or `step`."
_UNREPEATABLE = (
    "`{}` answers the same frames in two ways. Keep no state in attributes, and draw no random numbers in evaluation "
    "mode."
)


@torch.no_grad()
def require_contract(network: Network, frames: Inputs, outputs: int) -> None:
    """Try it on scaled frames, {modality: (time, *features)}, and refuse it with the first fault found."""
    inputs = {modality: torch.stack([each, each.flip(0)]) for modality, each in frames.items()}
    with torch.random.fork_rng(devices=[]), ExitStack() as restoring:
        for module in network.modules():
            restoring.callback(setattr, module, "training", module.training)
        for parameter in network.eval().parameters():
            if parameter.numel() and not parameter.any():  # a layer that starts at zero would hide all before it
                restoring.callback(parameter.normal_(std=0.1).zero_)
        whole = _checked_outputs(network, _checked_codes(network, inputs), outputs)
        _require(network, _alike(whole[:, network.context - 1 :], network(inputs)), _OWN_FORWARD)


def _checked_codes(network: Network, inputs: Inputs) -> Tensor:
    codes, size = network.encode(inputs), next(iter(inputs.values())).shape[:2]
    if not isinstance(codes, Tensor) or codes.shape[:2] != size:
        raise MyofuseError(
            f"{type(network).__name__}.encode must give (batch, time, code), not {_shape(codes)} for {tuple(size)}."
        )

    def part(*index: slice) -> Tensor:
        return network.encode({modality: each[index] for modality, each in inputs.items()})

    _require(network, _alike(codes, part(slice(None))), _UNREPEATABLE.format("encode"))
    alone = torch.cat([part(slice(None), slice(at, at + 1)) for at in range(size[1])], 1)
    _require(network, _alike(codes, alone), f"`encode` must take each frame alone, and looks at others. {_USE_STEP}")
    _require(network, _alike(codes[1:], part(slice(1, 2))), f"`encode` mixes the examples of a batch. {_BATCH_FIRST}")
    return codes


def _checked_outputs(network: Network, codes: Tensor, outputs: int) -> Tensor:
    name, method = type(network).__name__, "step" if network.is_recurrent else "decode"
    if not (isinstance(answer := network.advance(codes, None), tuple) and len(answer) == 2):
        raise MyofuseError(f"{name}.step must give (outputs, state), but gave {_shape(answer)}.")
    whole, wanted = answer[0], (*codes.shape[:2], outputs)
    if _shape(whole) != str(wanted) or (network.is_recurrent and network.context > 1):
        _require(network, type(network).forward is Network.forward, _OWN_FORWARD)
        raise MyofuseError(
            f"{name} gave {_shape(whole)} where {wanted} was due. `decode` must give (batch, time - context + 1, "
            "outputs), and `step`, with a `context` of 1, (batch, time, outputs)."
        )
    _require(network, _alike(whole, network.advance(codes, None)[0]), _UNREPEATABLE.format(method))
    alone = network.advance(codes[1:], None)[0]
    _require(network, _alike(whole[1:], alone), f"`{method}` mixes the examples of a batch. {_BATCH_FIRST}")
    state, pieces = None, []
    for piece in codes.tensor_split([1, 2, codes.shape[1] // 2 + 1], 1):
        piece, state = network.advance(piece, state)
        pieces.append(piece)
    remedy = (
        "Start from the `state` that it is given, and hand back the next."
        if network.is_recurrent
        else f"One output may depend on the last `context` frames, now {network.context}. {_USE_STEP}"
    )
    fault = f"`{method}` looks ahead, or depends on how frames are cut. {remedy}"
    _require(network, _alike(whole, torch.cat(pieces, 1)), fault)
    return whole


def _require(network: Network, holds: bool, fault: str) -> None:
    if not holds:
        raise MyofuseError(f"The network {type(network).__name__} would decode differently when streamed: {fault}")


def _alike(first: Tensor, second: Tensor) -> bool:
    scale = float(first.nan_to_num(0, 0, 0).abs().max()) if first.numel() else 0.0
    return first.shape == second.shape and torch.allclose(first, second, 0, _TOLERANCE * scale, equal_nan=True)


def _shape(value: object) -> str:
    return str(tuple(value.shape)) if isinstance(value, Tensor) else f"a {type(value).__name__}"
