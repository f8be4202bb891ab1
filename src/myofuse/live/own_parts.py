"""A user's own recipe and blocks, in a form that reaches the page's fitting process."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import yaml

from myofuse.config.recipe import Recipe
from myofuse.config.run import TrainRun
from myofuse.core.errors import MyofuseError
from myofuse.core.plugins import add_config_dir, plugin_variables, with_variables
from myofuse.core.registry import REGISTRIES


@dataclass(frozen=True)
class OwnParts:
    """`files` register the blocks. Those of `--import` would reach any process, but not those of a plain `import`."""

    recipe: Recipe | None = None
    files: tuple[str, ...] = ()

    @classmethod
    def of(cls, recipe: Recipe | None, decoder_settings: object) -> Self:
        """With the blocks of the session's decoder too, which the page offers to adapt."""
        try:
            in_recipe = json.dumps(recipe and recipe.as_config())
        except TypeError as error:
            raise MyofuseError(
                f"recipe: the page fits in another process, so it takes plain values. {error}."
            ) from error
        in_decoder, files = json.dumps(decoder_settings, default=str), []
        for registry in REGISTRIES:
            for name, factory in registry.own().items():
                module, mention = factory.__module__, f'"name": {json.dumps(name)}'
                file = None if module == "__main__" else getattr(sys.modules.get(module), "__file__", None)
                if mention in in_recipe and not file:
                    raise MyofuseError(
                        f"The page fits in another process, which cannot see the {registry.kind} '{name}' of this "
                        "script or notebook. Move it to a file of its own, and import that."
                    )
                files += [file] if file and mention in in_recipe + in_decoder else []
        return cls(recipe, tuple(dict.fromkeys(files)))


def recipe_from(given: Recipe | Path | str) -> Recipe:
    """A recipe as it is, by its name, from an experiment's file, or from the config.yaml of a training run."""
    if not (isinstance(given, Path) or (isinstance(given, str) and given.endswith((".yaml", ".yml")))):
        return Recipe.named(given)
    path = Path(given).expanduser().absolute()
    try:
        config = yaml.safe_load(text := path.read_text("utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise MyofuseError(f"{given}: cannot be read ({cause}). Give an experiment's name or its YAML file.") from error
    if not isinstance(config, dict) or "transfer" in config:
        raise MyofuseError(f"{given}: holds no recipe. Give an experiment's file, or the config.yaml of a training.")
    if "run_dir" in config and "defaults" not in config:
        return TrainRun.of(config).recipe
    with TemporaryDirectory() as folder, with_variables(**plugin_variables()):
        if path.parent.name == "experiment" and path.suffix == ".yaml":
            add_config_dir(path.parents[1])  # it may name its neighbours
        else:
            Path(folder, "experiment").mkdir()
            Path(folder, "experiment", f"{path.stem}.yaml").write_text(text, "utf-8")
            add_config_dir(folder)
        return Recipe.named(path.stem)
