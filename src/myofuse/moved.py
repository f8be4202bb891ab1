"""The alias table: every module and name that has moved since a release can still be imported from where it was."""

from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_REPORTS = "comparison example_figure figures gesture_figures motion_figures page report run_results score_formats"
_STUDY = "definition executors folder plan results runner separability survey"

# Old module: the modules that hold its names now, searched in order. Some have only lost a few of theirs.
MODULES = {
    **{f"evaluation.{name}": f"reports.{name} reports.summary" for name in f"{_REPORTS} signal_plot summary".split()},
    **{f"evaluation.study_{name}": f"study.{name}" for name in ("figures", "report", "scores", "tables")},
    **{f"training.study.{name}": f"study.{name}" for name in _STUDY.split()},
    "features.kinematics": "datasets.kinematics",
    "data.splits": "data.leaks",
    "datasets.manifest.channels": "io.sorting",
    "cli.decoding": "datasets.manifest",
    "training.study": "study",
    "training.study.runs": "study.cells",
    "training.fit": "settings.recipe data.closed_form training.trainers superseded",
    "training.job": "training.recorded_run superseded",
    "training.loading": "data.loading superseded",
    "training.provenance": "data.provenance",
    "training.run": "training.from_settings",
    "training.scoring": "evaluation.scoring data.targets reports.examples",
    "training.transfer": "training.from_settings",
    **dict.fromkeys(
        ("training.callbacks", "training.dashboards", "models.frames", "datasets.simulator.people"), "superseded"
    ),
}
# Old name: new name, within those modules.
NAMES = {
    "Channel": "Place",
    "train": "run_from_settings",
    "transfer": "run_from_settings",
    "Run": "PlannedRun",
    "Settings": "Config",
}


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module in the table."""
    old = module.removeprefix("myofuse.")

    def resolve(name: str) -> Any:
        if f"{old}.{name}" in MODULES:
            return import_module(f"{module}.{name}")
        for home in () if name.startswith("__") else MODULES[old].split():
            if hasattr(found := import_module(f"myofuse.{home}"), NAMES.get(name, name)):
                return getattr(found, NAMES.get(name, name))
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return resolve


class GoneModules(Loader):
    """The last of the import system's finders, which stands in for the modules of the table that have no file."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_old = name.startswith("myofuse.") and name.removeprefix("myofuse.") in MODULES
        return ModuleSpec(name, self, is_package=name == "myofuse.training.study") if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)
