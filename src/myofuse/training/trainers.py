"""The Trainer that a recipe's `trainer` settings describe."""

import inspect
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from myofuse.config.plain import groups, packaged
from myofuse.config.recipe import TrainerArguments
from myofuse.core.checks import Amount, Count, Whole, checked
from myofuse.core.errors import MyofuseError, name_choices, require_kind
from myofuse.training.placement import Placement, device_indices

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer

# Known without importing Lightning, which a closed-form fit does not need.
_USUAL_KEYS = {"accelerator", "devices", "max_epochs", "precision", "enable_progress_bar", "logger", "callbacks"}
# Lightning takes any value for these, and fails later.
_KINDS: dict[str, Any] = {
    **dict.fromkeys(("max_epochs", "min_epochs", "min_steps", "num_sanity_val_steps"), Whole | None),
    "accumulate_grad_batches": Count,
    "check_val_every_n_epoch": Count | None,
    "gradient_clip_val": Amount | None,
}


def is_main_process(trainer: TrainerArguments) -> bool:
    """Whether this process writes the run folder: the first of a distributed run. Known before they connect."""
    return Placement.of(trainer).is_main


def check_trainer_keys(settings: TrainerArguments) -> None:
    for key, kind in _KINDS.items():
        # -1 is Lightning's way to say no limit.
        if key in settings and (settings[key] != -1 or key not in ("max_epochs", "num_sanity_val_steps")):
            checked(kind, settings[key], f"trainer.{key}")
    for key, takes in {"max_time": "a duration, as in '00:04:00:00'", "profiler": "a name such as simple"}.items():
        if isinstance(settings.get(key), int | float):
            raise MyofuseError(f"trainer.{key}={settings[key]} is of the wrong kind. It takes {takes}.")
    if settings.get("val_check_interval") == 0:
        raise MyofuseError(
            "trainer.val_check_interval=0 is out of range. For no validation, set fit.validation_share=0."
        )
    if unusual := settings.keys() - _USUAL_KEYS:
        from lightning.pytorch import Trainer

        known = inspect.signature(Trainer.__init__).parameters.keys() - {"self", "plugins"}
        for key in unusual - known:
            raise MyofuseError(f"There is no config key 'trainer.{key}'. {name_choices(key, sorted(known))}")


def with_defaults(
    trainer: "Trainer | TrainerArguments | str | None", defaults: TrainerArguments
) -> "Trainer | TrainerArguments":
    """A user's own Trainer as it is, or the defaults with the user's changes. A name stands for those of a config."""
    if isinstance(trainer, str):
        if trainer not in (known := groups()["trainer"]):
            raise MyofuseError(f"There is no trainer '{trainer}'. {name_choices(trainer, known)}")
        trainer = {key: value for key, value in packaged(f"trainer/{trainer}").items() if key != "max_epochs"}
    if isinstance(trainer, Mapping | None):
        check_trainer_keys(trainer := {**defaults, **(trainer or {})})
    else:
        from lightning.pytorch import Trainer

        require_kind(trainer, Trainer, "trainer", "a Trainer, its arguments as a dict, or a name such as 'gpu'")
    return trainer


def built(setting: Any) -> Any:
    """The setting, with an object in place of each `{_target_: package.Class, **arguments}`, as in Hydra."""
    if isinstance(setting, list | tuple):
        return [built(each) for each in setting]
    if not isinstance(setting, Mapping):
        return setting
    arguments = {key: built(each) for key, each in setting.items()}
    if (target := arguments.pop("_target_", None)) is None:
        return arguments
    try:
        return pkgutil.resolve_name(target)(**arguments)
    except Exception as error:
        raise MyofuseError(
            f"_target_={target} cannot be built ({error}). Check its arguments, and that its module is on PYTHONPATH."
        ) from error


def as_loggers(loggers: Any) -> list[Any]:
    return _as_list(loggers, "lightning.pytorch.loggers.Logger", "trainer.logger")


def as_callbacks(callbacks: Any) -> list[Any]:
    return _as_list(callbacks, "lightning.pytorch.Callback", "trainer.callbacks")


def _as_list(objects: Any, kind: str, key: str) -> list[Any]:
    listed = [built(each) for each in (objects if isinstance(objects, list | tuple) else [objects]) if each]
    for wrong in (each for each in listed if not isinstance(each, pkgutil.resolve_name(kind))):
        raise MyofuseError(f"{key}: {wrong} is not a {kind}. In a config, write [{{_target_: package.Class}}].")
    return listed


def make_trainer(settings: TrainerArguments, callbacks: Sequence["Callback"], loggers: Sequence[Any]) -> "Trainer":
    """`callbacks` and `loggers` join those that the settings name."""
    from lightning.pytorch import Trainer
    from lightning.pytorch import callbacks as stock
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from myofuse.training.callbacks import ProgressBar, SafeCheckpointIO

    options = {"num_sanity_val_steps": 0, "enable_model_summary": False, **built(settings)}
    placement = Placement.of(options)
    placement.check_allocation()
    placement.require_gpu()
    if options.get("precision") == "fastest":
        options["precision"] = placement.precision
    if placement.is_distributed and placement.launch.launcher:
        options["num_nodes"] = placement.nodes
        if device_indices(options.get("devices")) is None:
            options["devices"] = placement.per_node
    callbacks = [*as_callbacks(options.get("callbacks")), *as_callbacks(callbacks)]
    loggers = [*loggers, *as_loggers(options.get("logger"))]
    has_bar = any(isinstance(each, stock.ProgressBar) for each in callbacks)
    if options.get("enable_progress_bar", True) and not has_bar:
        callbacks.insert(0, ProgressBar(sys.stderr))
    options |= {"callbacks": callbacks, "logger": loggers or False, "enable_progress_bar": has_bar}
    options.setdefault("enable_checkpointing", any(isinstance(each, stock.Checkpoint) for each in callbacks))
    if placement.is_distributed:
        from myofuse.training.environments import cluster_environment

        environments = cluster_environment(placement)
    else:  # Lightning would take the rank from SLURM, and mute the loggers of all tasks but one
        environments = [LightningEnvironment()]
        environments[0].set_global_rank(0)
    plugins: list[Any] = [SafeCheckpointIO(), *environments]
    try:
        return Trainer(**options, plugins=plugins)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise MyofuseError(
            f"The trainer settings cannot be used: {error} Check `trainer`, or use trainer=cpu."
        ) from error
