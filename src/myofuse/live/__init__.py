"""From devices, through a decoder, to a prosthesis, a game or a web page. docs/devices.md describes it."""

from myofuse.core.lazy import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
