"""Fitting a decoder on a session. It is a process of its own, which the page can watch and end."""

import gc
import logging
import os
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from myofuse.core.errors import MyofuseError
from myofuse.core.tasks import TASKS
from myofuse.live.processes import Link

NO_GESTURE_DECODER = "Gestures are decoded from sEMG or A-mode. With video alone, record a trace to follow instead."

# A stage, and the share of it that is done where that is known.
Progress = Callable[[str, float | None], object]


def fit_session(folder: Path, task: str, checkpoint: Path | None, run_dir: Path, progress: Progress) -> None:
    """Fit the recommended decoder, or adapt a checkpoint, and write a run that is scored on the last repetitions."""
    progress("Starting", None)
    import myofuse
    from myofuse.data.splits import split_recordings

    progress("Reading the recordings", None)
    recordings = myofuse.load_dataset("manifest", folder)
    partition = split_recordings(recordings, by_label=TASKS[task].has_classes, validation_share=0)
    training, quiet = [*partition.train, *partition.val], {"enable_progress_bar": False}
    if checkpoint:
        from myofuse.training.adapting import descends

        if (parent := myofuse.Decoder.load(checkpoint)).task != task:
            raise MyofuseError(
                f"That checkpoint decodes {parent.task_type.noun}, which this recording is not of. Choose another."
            )
        progress("Adapting", None)
        decoder = myofuse.adapt(parent, training, trainer=quiet, callbacks=_watching(progress, descends(parent)))
    else:
        if not (experiment := recommended_for(task, list(recordings[0].streams))):
            raise MyofuseError(NO_GESTURE_DECODER)
        recipe = myofuse.Recipe.named(experiment)
        progress("Fitting", None)
        watchers = _watching(progress, recipe.trainer.get("max_epochs") != 0)
        decoder = myofuse.fit(training, recipe, trainer=quiet, callbacks=watchers)
    progress("Scoring on the held-out repetitions", None)
    myofuse.write_run(decoder, partition.test, run_dir)


def recommended_for(task: str, modalities: list[str]) -> str | None:
    if not TASKS[task].has_classes:
        return TASKS[task].recipe
    return "gesture" if "emg" in modalities else "amode_gesture" if "amode" in modalities else None


def _watching(progress: Progress, takes_steps: bool) -> list[Any]:
    if not takes_steps:
        return []
    from lightning.pytorch.callbacks import LambdaCallback

    def report(trainer: Any, *_: Any) -> None:
        if trainer.global_step % 5 == 0:
            progress("Training", trainer.global_step / trainer.estimated_stepping_batches)

    return [LambdaCallback(on_train_batch_end=report)]


class _Notes(logging.Handler):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link = link

    def emit(self, record: logging.LogRecord) -> None:
        self._link.send("note", record.getMessage())


def _main() -> None:
    link = Link.to_parent(niceness=10)
    gc.set_threshold(10_000)  # torch then loads seconds sooner
    messages = iter(link)
    folder, task, checkpoint, run_dir = next(messages)

    def end_with_the_parent() -> None:
        next(messages, None)
        os._exit(0)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    logging.getLogger("myofuse").setLevel(logging.INFO)
    logging.getLogger("myofuse").addHandler(_Notes(link))
    try:
        fit_session(folder, task, checkpoint, run_dir, lambda *state: link.send("progress", *state))
        link.send("done")
    except MyofuseError as error:
        link.send("failed", str(error))
    except Exception as error:
        traceback.print_exc()
        link.send("failed", f"The fit failed ({error!r}). The terminal has the details.")
    os._exit(0)  # the other thread is still reading, which an orderly exit would wait for


if __name__ == "__main__":
    _main()
