"""Writing a decoder as ONNX, with a description of what must happen outside the graph."""

import logging
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from myofuse.core.checks import Location, checked
from myofuse.core.errors import MyofuseError
from myofuse.core.extras import import_extra
from myofuse.core.files import atomic_path, write_json
from myofuse.exporting.proof import TOLERANCE, quiet
from myofuse.inference.decoder import Decoder
from myofuse.inference.framing import Framer
from myofuse.inference.frontend import Frontend

log = logging.getLogger(__name__)

DESCRIPTION_FORMAT_VERSION = 1
_CHECKED_TICKS = 8
_ERRORS_ONLY = 3
_DESCRIBED = ("rate_hz", "shape", "dtype", "channels", "unit", "length", "pad")


class NotExportable(Exception):
    def __init__(self, tool: str, cause: BaseException) -> None:
        first_line = str(cause).strip().partition("\n")[0].partition(" See the stack trace")[0]
        super().__init__(f'{tool[0].upper()}{tool[1:]} says: "{textwrap.shorten(first_line, 200)}".')


class Tick(nn.Module):
    """One window of each modality, and the network's state as one tensor, to one output and the next state.

    A history of NaN stands for the start, when there is no state.
    """

    def __init__(self, decoder: Decoder, windows: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.decoder = decoder
        with torch.no_grad():
            _, state = decoder.network.advance(codes := self.codes(windows), None)
            _, later = decoder.network.advance(codes, state)
        leaves, self._structure = tree_flatten(() if state is None else state)
        shapes = [[getattr(leaf, "shape", None) for leaf in tree_flatten(each)[0]] for each in (state, later)]
        if shapes[0] != shapes[1] or not all(isinstance(each, Tensor) for each in leaves):
            raise MyofuseError(
                "To be exported, the state of a network's `step` must be tensors alone, of shapes that never change. "
                "Start a cache at its full length, or run it with Decoder.stream()."
            )
        self._leaves = [(each.shape, each.dtype) for each in leaves]
        self.blank_history = torch.full_like(self._history(state), torch.nan) if leaves else None

    def codes(self, windows: tuple[Tensor, ...]) -> Tensor:
        pairs = zip(self.decoder.frontends.items(), windows, strict=False)
        return self.decoder.network.encode(
            {name: each(each.features(window))[:, None] for (name, each), window in pairs}
        )

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        network, codes = self.decoder.network, self.codes(inputs)
        if not self._leaves:
            return (self.decoder.interpret(network.advance(codes, None)[0])[:, 0],)
        if not network.is_recurrent:  # its start is a state like any other, which saves a second step
            outputs, state = network.advance(codes, torch.where(inputs[-1].isnan(), codes, inputs[-1]))
            return self.decoder.interpret(outputs)[:, 0], state
        parts = inputs[-1].nan_to_num().flatten().split([shape.numel() for shape, _ in self._leaves])
        leaves = [each.view(shape).to(dtype) for each, (shape, dtype) in zip(parts, self._leaves, strict=True)]
        started, went_on = network.advance(codes, None), network.advance(codes, tree_unflatten(leaves, self._structure))
        is_start = inputs[-1].isnan().any()
        outputs = torch.where(is_start, started[0], went_on[0])
        history = torch.where(is_start, self._history(started[1]), self._history(went_on[1]))
        return self.decoder.interpret(outputs)[:, 0], history

    def _history(self, state: Any) -> Tensor:
        if not self.decoder.network.is_recurrent:
            return state
        return torch.cat([each.flatten().float() for each in tree_flatten(state)[0]])[None]


def export(decoder: Decoder | Path | str, folder: Path | str) -> float:
    """Write `model.onnx` and `model.json`, once onnxruntime agrees with torch. It needs the `export` extra.

    Args:
        decoder: A causal, neural one, or its checkpoint.
        folder: Gets the two files.

    Returns:
        The largest difference between the two, as a share of the output's range.

    Example:
        >>> difference = myofuse.export(myofuse.Decoder.load("simulated_hand"), "exported")
    """
    decoder, folder = Decoder.of(decoder), checked(Location, folder, "folder")
    decoder.require_causal("be exported")
    decoder.require_head("be exported")
    if decoder.classical:
        raise MyofuseError(
            f"A '{decoder.spec['network']['name']}' decoder is classical, and this format takes neural ones. "
            "Export the whole of it, with --format onnx-whole or --format c."
        )
    require_onnx()
    decoder.cpu().eval()
    windows = {name: _probe_windows(frontend) for name, frontend in decoder.frontends.items()}
    example = {name: each[:1] for name, each in windows.items()}
    tick, output_names = Tick(decoder, tuple(example.values())).eval(), ["output"]
    if tick.blank_history is not None:
        example["history"], output_names = tick.blank_history, ["output", "next_history"]
    try:
        names = {"input_names": list(example), "output_names": output_names}
        session = new_session(model := traced(tick, tuple(example.values()), **names).SerializeToString())
    except NotExportable as error:
        raise MyofuseError(
            f"This decoder's features or network cannot be written as ONNX. {error} Run it with Decoder.stream()."
        ) from error
    difference = _largest_difference(decoder, session, windows, example.get("history"))
    if not difference <= TOLERANCE:
        raise MyofuseError(
            f"onnxruntime and torch differ by {difference:.2g} of the output's range, so nothing was written. "
            "Upgrade onnxruntime and onnxscript, or use Decoder.stream()."
        )
    with atomic_path(folder / "model.onnx") as partial:
        partial.write_bytes(model)
    write_json(folder / "model.json", _describe(decoder, example))
    if rules := [each["name"] for each in decoder.spec.get("decision", [])]:
        log.warning("The decision rules (%s) are not in the graph. --format onnx-whole has them.", ", ".join(rules))
    return difference


def require_onnx() -> None:
    for module in ("onnxruntime", "onnxscript"):  # torch's exporter needs the second
        import_extra(module, "export")


def traced(module: nn.Module, example: tuple[Tensor, ...], **options: Any) -> Any:
    """Its ONNX model, without the stack traces and this machine's paths that the exporter notes on every node."""
    try:
        with quiet():
            program = torch.onnx.export(module, example, dynamo=True, **options)
    except torch.onnx.OnnxExporterError as error:
        raise NotExportable("torch's exporter", error.__cause__ or error) from error
    assert program is not None
    for node in (model := program.model_proto).graph.node:
        del node.metadata_props[:]
    return model


def new_session(model: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = _ERRORS_ONLY, 1
    try:
        return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its own have no other base
        raise NotExportable("onnxruntime", error) from error


def _probe_windows(frontend: Frontend) -> Tensor:
    """Windows of noise that went through the stages, at the level that looks most like the training data.

    At a wrong level the outputs saturate, and would agree whatever the graph did.
    """
    noise = np.random.default_rng(0).standard_normal((_CHECKED_TICKS * frontend.length, *frontend.shape))
    if frontend.spec["dtype"] == "uint8":
        candidates = [(128 + 40 * noise).clip(0, 255).astype(np.uint8)]
    else:
        noise = np.abs(noise) if frontend.spec["is_envelope"] else noise
        candidates = [(noise * 10.0 ** (power / 2)).astype(np.float32) for power in range(-12, 10)]

    def staged(samples: np.ndarray) -> Tensor:
        for stage in frontend.new_stages():
            samples = stage(samples)
        return torch.tensor(samples, dtype=torch.float32).unflatten(0, (_CHECKED_TICKS, -1)).movedim(1, -1).contiguous()

    def strangeness(windows: Tensor) -> float:
        return abs(float(frontend(frontend.features(windows)).square().mean().log().nan_to_num(torch.inf)))

    return min(map(staged, candidates), key=strangeness)


def _largest_difference(decoder: Decoder, session: Any, windows: dict[str, Tensor], blank: Tensor | None) -> float:
    """The graph run tick by tick, against the decoder run on the whole sequence."""
    past = decoder.network.context - 1
    rows = torch.arange(-past, _CHECKED_TICKS).clamp(min=0)
    with torch.no_grad():
        features = {name: decoder.frontends[name].features(each)[rows][None] for name, each in windows.items()}
        expected = decoder.interpret(decoder(features))[0].numpy()
    state, outputs = {} if blank is None else {"history": blank.numpy()}, []
    for index in range(_CHECKED_TICKS):
        output, *history = session.run(
            None, {name: each[index, None].numpy() for name, each in windows.items()} | state
        )
        state = dict(zip(state, history, strict=True))
        outputs.append(output[0])
    return float((np.abs(np.array(outputs) - expected) / decoder.target_range.numpy()).max())


def _describe(decoder: Decoder, example: dict[str, Tensor]) -> dict[str, Any]:
    framer, inputs = Framer(decoder.frontends, decoder.step_s), {}
    for name, frontend in decoder.frontends.items():
        stages = zip(frontend.spec["stages"], frontend.new_stages(), strict=True)
        inputs[name] = {
            **{key: value for key, value in frontend.spec.items() if key in _DESCRIBED},
            "stages": [{**spec, **stage.describe()} for spec, stage in stages],
            "graph_shape": list(example[name].shape),
        }
    return {
        "format_version": DESCRIPTION_FORMAT_VERSION,
        "task": decoder.task,
        "inputs": inputs,
        "clock": {"modality": framer.clock, "stride": framer.stride, "step_s": framer.step_s},
        "history_shape": list(example["history"].shape) if "history" in example else None,
        "outputs": decoder.outputs,
        "output_kind": decoder.task_type.output_kind,
        "decision": decoder.spec.get("decision", []),
    }
