"""Configs as plain data: the packaged files, dotted keys, and references to the dataset's protocol."""

import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import yaml

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.files import packaged_folder

Config = dict[str, Any]  # as YAML or Hydra gives it, before it is checked
Changes = Mapping[str, Any]  # new values by key, checked by the settings that they change
REFERENCE = r"^\$\{data\.(\w+)\}$"


def groups() -> dict[str, list[str]]:
    """Each config group with its options."""
    folders = sorted(path for path in packaged_folder("configs").iterdir() if path.is_dir())
    return {folder.name: sorted(file.stem for file in folder.glob("*.yaml")) for folder in folders}


def packaged(name: str) -> Config:
    """A file of configs/, such as `model/cascade`, over the files that its `defaults` list builds it on.

    It reads that list as Hydra would, as far as recipes use it, so that the library does without Hydra.
    """
    content = yaml.safe_load((packaged_folder("configs") / f"{name}.yaml").read_text("utf-8"))
    layers = []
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
    places = places_of(part, config)
    if len(places) != 1:
        remedy = f"Use its position, one of {places}." if places else name_choices(part, _names(config))
        raise MyofuseError(f"{above[:-1]} has {'several' if places else 'nothing'} named '{part}'. {remedy}")
    (index,) = places
    changed = with_value(config[index], rest, value, f"{above}{part}.")
    return [*config[:index], *([] if changed is None else [changed]), *config[index + 1 :]]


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
