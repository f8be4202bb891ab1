"""Configs as plain data: their files, dotted keys, and references to the dataset's protocol."""

import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.files import packaged_folder
from myofuse.core.plugins import config_dirs

Config = dict[str, Any]  # as YAML or Hydra gives it, before it is checked
Changes = Mapping[str, Any]  # new values by key, checked by the settings that they change
REFERENCE = r"^\$\{data\.(\w+)\}$"


def config_folders() -> list[Path]:
    """A user's own and those of installed plugins, then the packaged one. The first that has a file gives it."""
    return [*config_dirs(), packaged_folder("configs").resolve()]


def config_files(group: str) -> dict[str, Path]:
    """A group's files by their names."""
    found = [(folder / group, file) for folder in config_folders() for file in (folder / group).rglob("*.yaml")]
    return dict(sorted({file.relative_to(root).with_suffix("").as_posix(): file for root, file in found[::-1]}.items()))


def groups() -> dict[str, list[str]]:
    """Each config group with its options."""
    names = {file.parent.name for folder in config_folders() for file in folder.glob("*/*.yaml")}
    return {name: list(config_files(name)) for name in sorted(names)}


def packaged(name: str) -> Config:
    """A file of configs/, such as `trainer/gpu`, over the files that it builds on.

    This spares a fit from Python the half second of loading Hydra. A user's own configs all go through Hydra.
    """
    content, layers = yaml.safe_load((packaged_folder("configs") / f"{name}.yaml").read_text("utf-8")), []
    for entry in content.pop("defaults", []):
        if isinstance(entry, dict) and "override /model" in entry:
            layers.append({"model": packaged(f"model/{entry['override /model']}")})
        elif isinstance(entry, str) and entry != "_self_":
            layers.append(packaged(f"{name.rpartition('/')[0]}/{entry}".lstrip("/")))
    return reduce(merged, [*layers, content])


def merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: merged(base.get(key), value) for key, value in changes.items()}


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def flattened(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Each value under its dotted key."""
    flat: Config = {}
    for key, value in config.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def with_value(config: Any, key: str, value: Any, above: str = "") -> Any:
    """A copy with a dotted key set. In a list, a block goes by its name or its position, and `None` removes it."""
    if not key:
        return value
    part, _, rest = key.partition(".")
    if not isinstance(config, list):
        config = config if isinstance(config, dict) else {}
        return config | {part: with_value(config.get(part), rest, value, f"{above}{part}.")}
    index = place_of(part, config, above[:-1])
    changed = with_value(config[index], rest, value, f"{above}{part}.")
    return [*config[:index], *([] if changed is None else [changed]), *config[index + 1 :]]


def place_of(part: str, blocks: list[Any], key: str) -> int:
    """Of the one block with this name or position in the list at `key`."""
    if len(places := places_of(part, blocks)) != 1:
        remedy = f"Use its position, one of {places}." if places else name_choices(part, _names(blocks))
        raise MyofuseError(f"{key} has {'several' if places else 'nothing'} named '{part}'. {remedy}")
    return places[0]


def places_of(part: str, blocks: list[Any]) -> list[int]:
    """Of the blocks that have this name or position."""
    return [index for index, name in enumerate(_names(blocks)) if part in (name, str(index))]


def _names(blocks: list[Any]) -> list[Any]:
    return [each.get("name") if isinstance(each, dict) else index for index, each in enumerate(blocks)]


def resolved(config: Any, data: Mapping[str, Any]) -> Any:
    """A copy in which each `${data.KEY}` that `data` has is replaced by its value."""
    if isinstance(config, dict):
        return {key: resolved(each, data) for key, each in config.items()}
    if isinstance(config, list):
        return [resolved(each, data) for each in config]
    reference = isinstance(config, str) and re.fullmatch(REFERENCE, config)
    return data.get(reference[1], config) if reference else config
