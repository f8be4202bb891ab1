"""A recipe's `trainer` settings, checked and completed. A closed-form fit gets through them without Lightning."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from myofuse.config.plain import groups, packaged
from myofuse.config.recipe import TrainerArguments
from myofuse.core.checks import Amount, Count, Whole, checked
from myofuse.core.errors import MyofuseError, name_choices, require_kind

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

# Known without importing Lightning, which a closed-form fit does not need.
_USUAL_KEYS = {"accelerator", "devices", "max_epochs", "precision", "enable_progress_bar", "logger", "callbacks"}
# Lightning takes any value for these, and fails later.
_KINDS: dict[str, Any] = {
    **dict.fromkeys(
        ("max_epochs", "min_epochs", "min_steps", "log_every_n_steps", "num_sanity_val_steps"), Whole | None
    ),
    "accumulate_grad_batches": Count,
    "check_val_every_n_epoch": Count | None,
    "gradient_clip_val": Amount | None,
}


def check_trainer_keys(settings: TrainerArguments) -> dict[str, Any]:
    """The settings, with numbers in place of any text that stands for one."""
    settings = dict(settings)
    for key, kind in _KINDS.items():
        # -1 is Lightning's way to say no limit.
        if key in settings and (settings[key] != -1 or key not in ("max_epochs", "num_sanity_val_steps")):
            settings[key] = checked(kind, settings[key], f"trainer.{key}")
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
    return settings


def with_defaults(
    trainer: "Trainer | TrainerArguments | str | None", defaults: TrainerArguments
) -> "Trainer | TrainerArguments":
    """A user's own Trainer as it is, or the defaults with the user's changes. A name stands for those of a config."""
    if isinstance(trainer, str):
        if trainer not in (known := groups()["trainer"]):
            raise MyofuseError(f"There is no trainer '{trainer}'. {name_choices(trainer, known)}")
        trainer = {key: value for key, value in packaged(f"trainer/{trainer}").items() if key != "max_epochs"}
    if isinstance(trainer, Mapping | None):
        trainer = check_trainer_keys({**defaults, **(trainer or {})})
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
