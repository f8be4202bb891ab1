"""Fitting a decoder on a session. It is a process of its own, which the page can watch and end."""

import gc
import logging
import os
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from myofuse.config.recipe import Recipe
from myofuse.core.errors import MyofuseError
from myofuse.core.plugins import add_plugin
from myofuse.core.tasks import TASKS, TaskType
from myofuse.live.own_parts import OwnParts
from myofuse.live.processes import Link, LogForwarder
from myofuse.live.session_folder import SessionFolder

# A stage, and the share of it that is done where that is known.
Progress = Callable[[str, float | None], object]


def fit_session(folder: Path, checkpoint: Path | None, own: OwnParts, run_dir: Path, progress: Progress) -> None:
    """Fit a new decoder, or adapt a checkpoint, and write a run that is scored on the last repetitions."""
    progress("Starting", None)
    import myofuse
    from myofuse.data.splits import split_recordings

    for file in own.files:
        add_plugin(file)
    progress("Reading the recordings", None)
    session, recordings = SessionFolder(folder), myofuse.load_dataset("manifest", folder)
    task = session.plan.task_type
    partition = split_recordings(recordings, by_label=task.has_classes, validation_share=0)
    # For more devices, Lightning would start this process again, without its pipes.
    training, trainer = [*partition.train, *partition.val], {"enable_progress_bar": False, "devices": 1}
    if checkpoint:
        from myofuse.training.transfer_steps import is_fine_tuned

        parent = myofuse.Decoder.load(checkpoint)
        _require_task(session, parent.task_type, "That checkpoint")
        progress("Adapting", None)
        decoder = myofuse.adapt(parent, training, trainer=trainer, callbacks=_watching(progress, is_fine_tuned(parent)))
    else:
        from myofuse.training.fitting import takes_steps

        recipe = Recipe.named(recipe_for(session, own))
        progress("Fitting", None)
        unfitted = myofuse.Decoder.for_data(recipe, training[0], task.outputs_of(training))
        watchers = _watching(progress, takes_steps(unfitted, recipe.trainer))
        decoder = myofuse.fit(training, recipe, trainer=trainer, callbacks=watchers)
    progress("Scoring on the held-out repetitions", None)
    myofuse.write_run(decoder, partition.test, run_dir)


def recipe_for(session: SessionFolder, own: OwnParts) -> Recipe | str:
    """The user's, or the name of the recommended one. It raises if that does not suit the session."""
    task = session.plan.task_type
    if own.recipe:
        _require_task(session, TASKS[own.recipe.model.task], f"The recipe '{own.recipe.name}'")
        return own.recipe
    if not task.has_classes or "emg" in session.modalities:
        return task.recipe
    if "amode" in session.modalities:
        return "amode_gesture"
    raise MyofuseError("Gestures are decoded from sEMG or A-mode. With video alone, record a trace to follow instead.")


def _require_task(session: SessionFolder, task: TaskType, owner: str) -> None:
    if task.noun != (recorded := session.plan.task_type.noun):
        raise MyofuseError(f"{owner} decodes {task.noun}, but this recording is of {recorded}. Choose another.")


def _watching(progress: Progress, takes_steps: bool) -> list[Any]:
    if not takes_steps:
        return []
    from lightning.pytorch.callbacks import LambdaCallback

    def report(trainer: Any, *_: Any) -> None:
        if trainer.global_step % 5 == 0:
            progress("Training", trainer.global_step / trainer.estimated_stepping_batches)

    return [LambdaCallback(on_train_batch_end=report)]


def _main() -> None:
    link = Link.to_parent(niceness=10)
    gc.set_threshold(10_000)  # torch then loads seconds sooner
    messages = iter(link)
    folder, checkpoint, own, run_dir = next(messages)

    def end_with_the_parent() -> None:
        next(messages, None)
        os._exit(0)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    logging.getLogger("myofuse").setLevel(logging.INFO)
    logging.getLogger("myofuse").addHandler(LogForwarder(lambda text: link.send("note", text), logging.INFO))
    try:
        fit_session(folder, checkpoint, own, run_dir, lambda *state: link.send("progress", *state))
        link.send("done")
    except MyofuseError as error:
        link.send("failed", str(error))
    except Exception as error:
        traceback.print_exc()
        link.send("failed", f"The fit failed ({error!r}). The terminal has the details.")
    os._exit(0)  # the other thread is still reading, which an orderly exit would wait for


if __name__ == "__main__":
    _main()
