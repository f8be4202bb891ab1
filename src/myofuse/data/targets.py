"""What a decoder should say at each tick."""

from collections.abc import Sequence

from myofuse.core.recording import (
    Recording,
)
from myofuse.core.tasks import TASKS, Task, target_limits
from myofuse.inference.decoder import Decoder


def output_names(task: Task, recordings: Sequence[Recording]) -> list[str]:
    """The classes or targets of these training recordings."""
    return TASKS[task].outputs_of(recordings)


def ranges_of(decoder: Decoder, training: Sequence[Recording]) -> dict[str, float] | None:
    """What NRMSE is a share of: each target's range in the training data."""
    if decoder.task == "classification":
        return None
    _, extents = target_limits(training, decoder.outputs, decoder.step_s)
    return dict(zip(decoder.outputs, extents.tolist(), strict=True))
