"""Decoders of hand and limb movement from surface EMG and muscle ultrasound. docs/api.md lists the public names."""

import sys

from myofuse.lazy import export_lazily
from myofuse.moved import GoneModules
from myofuse.threads import limit_spinning as _limit_spinning
from myofuse.version import __version__ as __version__

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
sys.meta_path.append(GoneModules())
_limit_spinning()
