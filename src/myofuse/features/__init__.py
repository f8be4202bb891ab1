"""Filters and window features."""

from typing import TYPE_CHECKING

from myofuse.core.lazy import lazy_exports

if TYPE_CHECKING:
    from myofuse.features.cwt import CWT as CWT

__getattr__ = lazy_exports(__name__, {"CWT": "cwt"})
