"""Writing a whole decoder as one ONNX graph: raw samples and the state in, rows and the next state out."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from myofuse.core.checks import Location, checked
from myofuse.core.files import atomic_path, write_json
from myofuse.core.recording import Recording
from myofuse.exporting.blueprint import Blueprint
from myofuse.exporting.onnx import NotExportable, Tick, new_session, require_onnx, traced
from myofuse.exporting.proof import Agreement, Proof, require_room
from myofuse.exporting.tensor_steps import RowStep, SampleStep
from myofuse.features.base import Signal
from myofuse.features.windows import Raw
from myofuse.inference.decoder import Decoder

OPSET = 18
DESCRIPTION_FORMAT_VERSION = 1
_TYPES = {"valid": "bool", "command": "int64"}
# The nodes SampleStep and RowStep stand for the graphs of those modules. The state is the filters', the latest window
# of filtered samples, and the rows'.
_OUTLINE = """
<ir_version: 8, opset_import: ["" : {opset}]>
decoder (float[time, {channels}] samples, double[{size}] state)
    => (int64[rows] sample, {outputs}, double[{size}] next_state)
<bool go = {{1}}, int64 first = {{0}}, int64[1] zero = {{0}}, int64[1] one = {{1}}, int64[1] flat = {{-1}},
 int64[3] sizes = {{{sizes}}}, int64[2] window_shape = {{{length}, {width}}}, int64[1] length = {{{length}}}>
{{
    filters, flat_tail, memory = Split(state, sizes)
    counts = Shape<end = 1>(samples)
    count = Squeeze(counts)
    next_filters, filtered, facts = Loop(count, go, filters) <
        body = each_sample (int64 i, bool go_i, double[{filters}] filters_i)
            => (bool next_go_i, double[{filters}] next_filters_i, float[{width}] filtered_i, int64[3] facts_i) {{
            next_go_i = Identity(go_i)
            sample_i = Gather(samples, i)
            filtered_i, facts_i, next_filters_i = SampleStep(sample_i, filters_i)
        }}>

    wide_tail = Reshape(flat_tail, window_shape)
    tail = CastLike(wide_tail, samples)
    joined = Concat<axis = 0>(tail, filtered)
    due = Gather<axis = 1>(facts, first)
    places = NonZero(due)
    sample = Squeeze(places, zero)
    row_count = Size(sample)
    next_memory, {names} = Loop(row_count, go, memory) <
        body = each_row (int64 j, bool go_j, double[{memory}] memory_j)
            => (bool next_go_j, double[{memory}] next_memory_j, {row}) {{
            next_go_j = Identity(go_j)
            last_j = Gather(sample, j)
            start_j = Add(last_j, one)
            stop_j = Add(start_j, length)
            window_j = Slice(joined, start_j, stop_j)
            facts_j = Gather(facts, last_j)
            {row_names}, next_memory_j = RowStep(window_j, facts_j, memory_j)
        }}>

    stop = Add(counts, length)
    next_tail = Slice(joined, counts, stop)
    next_wide_tail = CastLike(next_tail, state)
    next_flat_tail = Reshape(next_wide_tail, flat)
    next_state = Concat<axis = 0>(next_filters, next_flat_tail, next_memory)
}}
"""


@dataclass(frozen=True)
class OnnxExport:
    """What `export_onnx_whole` did.

    Attributes:
        files: The graph, its description, and then the test vectors.
        agreement: Of onnxruntime with Python.
    """

    files: list[Path]
    agreement: Agreement


def export_onnx_whole(
    decoder: Decoder | Path | str, folder: Path | str, *, recordings: Iterable[Recording] | None = None
) -> OnnxExport:
    """Write a whole decoder of sEMG as one graph, with its filters, windows, state, decision rules and strength.

    It first compares onnxruntime's rows with those of `Decoder.predict`. It needs the `export` extra.

    Args:
        decoder: A causal one, neural or classical, or its checkpoint.
        folder: Gets `model.onnx`, `model.json` and a folder `model_test`.
        recordings: To compare on, beside the test vectors.

    Example:
        >>> export_onnx_whole("ninapro_motion", "exported").agreement.agreeing
        1.0
    """
    folder, blueprint = checked(Location, folder, "folder"), Blueprint(decoder, "one ONNX graph")
    require_onnx()
    require_room(folder, vectors := folder / "model_test")
    proof = Proof(blueprint, recordings)
    try:
        description = _describe(blueprint, model := _graph(blueprint))
        model.metadata_props.add(key="myofuse", value=json.dumps(description))
        session = new_session(content := model.SerializeToString())
    except NotExportable as error:
        blueprint.refuse(*_culprit(blueprint), f"{error} Run it with Decoder.stream() instead.")
    agreement = proof.check(partial(rows_of, session), "Upgrade onnxruntime and onnxscript.")
    with atomic_path(folder / "model.onnx") as unfinished:
        unfinished.write_bytes(content)
    write_json(folder / "model.json", description)
    return OnnxExport([folder / "model.onnx", folder / "model.json", *proof.write_vectors(vectors)], agreement)


def rows_of(session: Any, samples: np.ndarray) -> np.ndarray:
    """In chunks of several sizes, so that the state is put to the test too."""
    state, rows = np.zeros(session.get_inputs()[1].shape), []
    for first, stop in pairwise([0, 1, *range(7, len(samples), 997), len(samples)]):
        places, *parts, state = session.run(None, {"samples": samples[first:stop], "state": state})
        rows.append(np.column_stack([first + places, *parts]))
    return np.concatenate(rows)


def _graph(blueprint: Blueprint) -> Any:
    import onnx.parser

    length, width, outputs = blueprint.frontend.length, blueprint.width, len(blueprint.decoder.outputs)
    each_sample, each_row = SampleStep(blueprint).eval(), RowStep(blueprint).eval()
    sample, window, facts = torch.zeros(blueprint.channels), torch.zeros(length, width), torch.ones(3, dtype=torch.long)
    with torch.no_grad():
        filters, memory = each_sample(sample, None)[-1], each_row(window, facts, None)[-1]
    sizes = [len(filters), length * width, len(memory)]
    kinds = [(_TYPES.get(name, "float"), name == each_row.names[-1], name) for name in each_row.names]
    outline = _OUTLINE.format(
        opset=OPSET,
        channels=blueprint.channels,
        length=length,
        width=width,
        filters=len(filters),
        memory=len(memory),
        size=sum(sizes),
        sizes=", ".join(map(str, sizes)),
        names=", ".join(each_row.names),
        row_names=", ".join(f"{name}_j" for name in each_row.names),
        outputs=", ".join(f"{kind}[rows{f', {outputs}' * is_wide}] {name}" for kind, is_wide, name in kinds),
        row=", ".join(f"{kind}{f'[{outputs}]' * is_wide} {name}_j" for kind, is_wide, name in kinds),
    )
    model = onnx.parser.parse_model(outline)
    sample_loop, row_loop = (node.attribute[0].g for node in model.graph.node if node.op_type == "Loop")
    _put_in(sample_loop, traced(each_sample, (sample, filters), opset_version=OPSET))
    _put_in(row_loop, traced(each_row, (window, facts, memory), opset_version=OPSET))
    model.producer_name = "myofuse"
    return model


def _put_in(body: Any, model: Any) -> None:
    """The model's graph, in place of the body's last node."""
    from onnx import compose, helper

    stand_in = body.node.pop()
    graph = compose.add_prefix_graph(model.graph, f"{stand_in.op_type}/")
    body.initializer.extend(graph.initializer)
    body.node.extend(
        helper.make_node("Identity", [outer], [own.name])
        for outer, own in zip(stand_in.input, graph.input, strict=True)
    )
    body.node.extend(graph.node)
    body.node.extend(
        helper.make_node("Identity", [own.name], [outer])
        for outer, own in zip(stand_in.output, graph.output, strict=True)
    )


def _culprit(blueprint: Blueprint) -> tuple[str, str]:
    """The network if it fails without the features too, and otherwise they."""
    frontend, frame = blueprint.frontend, torch.zeros(1, *blueprint.frontend.feature_shape)
    frontend.features = Raw(Signal(frontend.rate_hz, frontend.feature_shape), 1)
    tick = Tick(blueprint.decoder, (frame,)).eval()
    try:
        example = (frame,) if tick.blank_history is None else (frame, tick.blank_history)
        new_session(traced(tick, example, opset_version=OPSET).SerializeToString())
    except NotExportable:
        return "network", blueprint.decoder.spec["network"]["name"]
    return "feature set", frontend.spec["features"]["name"]


def _describe(blueprint: Blueprint, model: Any) -> dict[str, Any]:
    spec = blueprint.frontend.spec
    return {
        "format": "onnx-whole",
        "format_version": DESCRIPTION_FORMAT_VERSION,
        "opset": OPSET,
        "task": blueprint.decoder.task,
        **{key: value for key, value in spec.items() if key in ("rate_hz", "channels", "unit")},
        "stride": blueprint.stride,
        "state_size": model.graph.input[1].type.tensor_type.shape.dim[0].dim_value,
        "outputs": blueprint.decoder.outputs,
        "commands": blueprint.commands,
    }
