"""Fitting a new decoder."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myofuse.config.recipe import Recipe, TrainerArguments
from myofuse.core.recording import Recording
from myofuse.data.cache import FeatureCache
from myofuse.data.loading import listed
from myofuse.data.splits import Partition, with_validation
from myofuse.data.training_data import TrainingData
from myofuse.inference.decoder import Decoder
from myofuse.training.placement import FIND_OUT, Placement, closed_form_device
from myofuse.training.trainers import with_defaults

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer
    from lightning.pytorch.loggers import Logger

log = logging.getLogger(__name__)


def fit(
    recordings: Iterable[Recording] | TrainingData,
    recipe: str | Recipe = "gesture",
    *,
    trainer: "Trainer | TrainerArguments | None" = None,
    callbacks: Sequence["Callback"] = (),
    logger: "Logger | Sequence[Logger] | None" = None,
    seed: int = 0,
    cache: FeatureCache | None = None,
    checkpoint: Path | str | None = None,
    resume: bool = False,
) -> Decoder:
    """Fit a decoder. It writes nothing but the feature cache, unless you give a logger or a checkpoint.

    Args:
        recordings: The training set, all of which is used. Where the recipe stops early, it validates on those with
            `split="val"`, or else on some of the repetitions. The commands pass `TrainingData`, prepared by `recipe`.
        recipe: An experiment's name, such as "gesture" or "motion", or a `Recipe`.
        trainer: Changes to the recipe's Trainer, such as `{"max_epochs": 5}`. Or your own `Trainer`, which runs as you
            built it: it does not stop early or return to the best epoch unless you make it.
        callbacks: Lightning callbacks.
        logger: Lightning loggers. They get the learning curves, which a closed-form fit does not have.
        seed: The same seed, machine and thread count give the same weights. Torch's own generator is left alone.
        cache: Where features are kept.
        checkpoint: A file that gets the state of training after each epoch of gradient steps, and on Ctrl-C.
        resume: Carry on from `checkpoint`.

    Example:
        >>> recordings = myofuse.load_dataset("simulated_gestures", repetitions=3, duration_s=1)
        >>> decoder = myofuse.fit([each for each in recordings if each.split == "train"], "gesture")
        >>> myofuse.evaluate(decoder, [each for each in recordings if each.split == "test"])["accuracy"] > 0.5
        True
    """
    recipe = Recipe.named(recipe)
    trainer = with_defaults(trainer, recipe.trainer)
    data = (
        recordings
        if isinstance(recordings, TrainingData)
        else TrainingData(_split(recordings, recipe), recipe, seed, cache, device=closed_form_device(trainer))
    )
    if not takes_steps(data.decoder, trainer):
        warn_of_no_steps(trainer, callbacks)
    else:
        from myofuse.training.gradient_descent import train_network

        watchers: Any = {"callbacks": callbacks, "logger": logger, "checkpoint": checkpoint, "resume": resume}
        train_network(data.train, data.val, recipe.fit, trainer, seed=seed, **watchers)
    if not data.decoder.fitted:
        log.warning("No gradient step was taken, so the network is as random as it began. Raise trainer.max_epochs.")
    data.decoder.count_as_fitted()
    return data.decoder.eval()


def takes_steps(decoder: Decoder, trainer: "Trainer | TrainerArguments") -> bool:
    return not (decoder.classical or (isinstance(trainer, Mapping) and trainer.get("max_epochs") == 0))


def warn_of_no_steps(trainer: "Trainer | TrainerArguments", callbacks: Sequence["Callback"]) -> None:
    if isinstance(trainer, Mapping) and Placement.of(trainer).lacks_gpu:
        log.warning("The trainer asks for a GPU, and torch finds none, so this fit ran on the CPU. %s.", FIND_OUT)
    if callbacks or not isinstance(trainer, Mapping) or trainer.get("callbacks"):
        log.warning("This fit takes no gradient steps, so the Trainer and its callbacks do not run.")


def _split(recordings: Iterable[Recording], recipe: Recipe) -> Partition:
    recordings = listed(recordings)
    if len(held_out := [each for each in recordings if each.split == "test"]) not in (0, len(recordings)):
        log.warning("%d recordings of the test set (such as %s) are being fitted on.", len(held_out), held_out[0].name)
    train, val = ([each for each in recordings if (each.split == "val") is side] for side in (False, True))
    partition = Partition(train, val, []) if train else Partition(val, [], [])
    by_label = recipe.model.task == "classification"
    return with_validation(partition, by_label, recipe.fit.validation_share, recipe.fit.validate_on_first)
