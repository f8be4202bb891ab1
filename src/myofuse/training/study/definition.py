"""A study's YAML file, and the options of one run of it. docs/studies.md describes both."""

import shlex
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import yaml

from myofuse.errors import MyofuseError, name_choices
from myofuse.evaluation.study_scores import SCORES
from myofuse.files import packaged_folder

_COMPACT = "_compact"


@dataclass(frozen=True)
class Method:
    """`settings` and `transfer` are overrides, as on a command line."""

    settings: list[str] = field(default_factory=list)
    transfer: list[str] = field(default_factory=list)
    pretrain_on: str | None = None
    best_channels: int | None = None

    def __post_init__(self) -> None:
        if (self.transfer or self.pretrain_on is not None) and self.pretrain_on not in ("others", "each"):
            raise MyofuseError("a transfer needs pretrain_on. Set it to others or each.")
        if self.best_channels is not None:
            _require_count("best_channels", self.best_channels)
            if self.pretrain_on:
                raise MyofuseError("best_channels cannot be combined with pretrain_on. Leave one out.")


@dataclass(frozen=True)
class Study:
    name: str
    data: str
    methods: dict[str, Method]
    title: str = ""
    description: str = ""
    settings: list[str] = field(default_factory=list)
    scores: list[str] = field(default_factory=list)
    seeds: list[int] = field(default_factory=lambda: [0])
    repeats: int = 1
    pool: bool | None = None
    separability: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole = isinstance(self.seeds, list) and all(type(each) is int and each >= 0 for each in self.seeds)
        if not (whole and self.seeds and len(set(self.seeds)) == len(self.seeds)):
            raise MyofuseError(f"seeds={self.seeds} is not a list of different whole numbers. Write it as [0,1,2].")
        _require_count("repeats", self.repeats)
        if not isinstance(self.pool, bool | None):
            raise MyofuseError(f"pool={self.pool} is of the wrong kind. It takes true or false.")
        for score in self.scores:
            if score not in SCORES:
                raise MyofuseError(f"There is no score '{score}'. {name_choices(score, SCORES)}")


@dataclass(frozen=True)
class Options:
    """configs/study.yaml, where each field is explained."""

    run_dir: str | None
    overwrite: bool
    report: bool
    jobs: int
    simulated_people: int
    networks: str
    methods: list[str] | None
    scores: list[str] | None
    seeds: list[int] | None
    repeats: int | None
    pool: bool | None

    def __post_init__(self) -> None:
        for key in ("overwrite", "report"):
            if not isinstance(getattr(self, key), bool):
                raise MyofuseError(f"{key}={getattr(self, key)} is of the wrong kind. It takes true or false.")
        _require_count("jobs", self.jobs)
        _require_count("simulated_people", self.simulated_people)
        if self.networks not in ("compact", "full"):
            raise MyofuseError(f"There is no networks={self.networks}. Choose from: compact, full.")

    @classmethod
    def parse(cls, arguments: Iterable[str]) -> "Options":
        """The defaults, changed by `key=value` arguments."""
        options = yaml.safe_load((packaged_folder("configs") / "study.yaml").read_text("utf-8"))
        for key, _, value in (each.partition("=") for each in arguments):
            # Names stay text, though they may look like numbers.
            loader = yaml.BaseLoader if key == "methods" else yaml.SafeLoader
            try:
                options[key] = value if key == "run_dir" and value != "null" else yaml.load(value, loader)
            except yaml.YAMLError as error:
                raise MyofuseError(f"{key}={value} cannot be read. Write lists as [a,b], without spaces.") from error
        return cls(**options)

    def applied_to(self, study: Study) -> Study:
        chosen = _names(self.methods) or list(study.methods)
        for name in chosen:
            if name not in study.methods:
                raise MyofuseError(f"The study has no method '{name}'. {name_choices(name, study.methods)}")
        methods, settings = {name: study.methods[name] for name in chosen}, study.settings
        if self.networks == "full":
            settings = _full_size(settings)
            methods = {
                name.removesuffix(_COMPACT): replace(method, settings=_full_size(method.settings))
                for name, method in methods.items()
            }
            if len(methods) < len(set(chosen)):
                raise MyofuseError("The study has both sizes of a network already. Leave out networks=full.")
        given = {key: value for key in ("seeds", "repeats", "pool") if (value := getattr(self, key)) is not None}
        return replace(study, methods=methods, settings=settings, scores=_names(self.scores) or study.scores, **given)


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted((packaged_folder("configs") / "study").glob("*.yaml"))}


def read_study(name_or_path: str) -> Study:
    shipped = shipped_studies()
    path = shipped.get(name_or_path, Path(name_or_path).expanduser())
    if not path.is_file():
        raise MyofuseError(
            f"There is no study or file '{name_or_path}'. {name_choices(name_or_path, shipped)} Or give the path of "
            "a YAML file."
        )
    try:
        content = _mapping(yaml.load(path.read_text("utf-8-sig"), _UniqueKeys), "the file")
        _require_keys(content, [each.name for each in fields(Study) if each.name != "name"])
        if not isinstance(content.get("data"), str):
            raise MyofuseError("it names no default dataset. Add a line such as `data: 3dc`.")
        methods = {name: _method(name, each) for name, each in _mapping(content.get("methods"), "methods").items()}
        groups = _mapping(content["separability"], "separability") if "separability" in content else {}
        parsed: dict[str, Any] = {
            "methods": methods,
            "title": str(content.get("title") or path.stem),
            "description": str(content.get("description") or ""),
            "settings": _overrides(content.get("settings")),
            "scores": _names(content.get("scores")),
            "separability": {name: _names(patterns) for name, patterns in groups.items()},
        }
        return Study(name=path.stem, **content | parsed)
    except MyofuseError as error:
        raise MyofuseError(f"{path}: {error}") from error
    except (OSError, UnicodeDecodeError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())
        raise MyofuseError(f"{path}: cannot be read as YAML ({cause}). See docs/studies.md for an example.") from error


class _UniqueKeys(yaml.SafeLoader):
    """YAML would let the second of two methods with one name replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise MyofuseError(f"'{repeated[0]}' is defined twice. Rename or remove one.")
        return super().construct_mapping(node, deep)


def _method(name: str, content: Any) -> Method:
    content = content if isinstance(content, dict) else {"settings": content}
    try:
        _require_keys(content, [each.name for each in fields(Method)])
        return Method(**content | {key: _overrides(content.get(key)) for key in ("settings", "transfer")})
    except MyofuseError as error:
        raise MyofuseError(f"in the method '{name}', {error}") from error


def _overrides(line: Any) -> list[str]:
    if not isinstance(line, str | None):
        raise MyofuseError(f"{line} is not a line of settings. Write them as in a command: experiment=td_lda seed=1")
    try:
        return shlex.split(line or "")
    except ValueError as error:
        raise MyofuseError(f"a quotation is not closed in `{line}`. Close it.") from error


def _full_size(overrides: list[str]) -> list[str]:
    return [each.removesuffix(_COMPACT) if each.startswith("experiment=") else each for each in overrides]


def _names(value: Any) -> list[str]:
    return [] if value is None else [str(each) for each in (value if isinstance(value, list) else [value])]


def _mapping(content: Any, what: str) -> dict[str, Any]:
    if not (isinstance(content, dict) and content):
        raise MyofuseError(f"{what} must hold `name: value` lines. See docs/studies.md for an example.")
    return {str(key): value for key, value in content.items()}


def _require_keys(content: Mapping[str, Any], known: Iterable[str]) -> None:
    for key in content.keys() - set(known):
        raise MyofuseError(f"there is no key '{key}'. {name_choices(key, known)}")


def _require_count(key: str, value: Any) -> None:
    if type(value) is not int or value < 1:
        raise MyofuseError(f"{key}={value} is out of range. Use a whole number from 1 up.")
