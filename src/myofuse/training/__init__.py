"""LightningModules, the freezing callback, runs, transfers and studies."""

from typing import TYPE_CHECKING

from myofuse.core.lazy import lazy_exports

if TYPE_CHECKING:
    from myofuse.training.freezing import Freeze as Freeze
    from myofuse.training.modules import ClassificationModule as ClassificationModule
    from myofuse.training.modules import RegressionModule as RegressionModule

__getattr__ = lazy_exports(
    __name__, {"Freeze": "freezing", "ClassificationModule": "modules", "RegressionModule": "modules"}
)
