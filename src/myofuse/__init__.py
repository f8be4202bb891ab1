"""Decoders of hand and limb movement from surface EMG and muscle ultrasound. docs/api.md lists the public names."""

import sys

from myofuse._compat.names import OldModules
from myofuse.core.lazy import export_lazily
from myofuse.core.threads import limit_spinning as _limit_spinning
from myofuse.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
sys.meta_path.insert(0, OldModules())
_limit_spinning()
