"""Decoders of hand and limb movement from surface EMG and muscle ultrasound."""

from typing import TYPE_CHECKING

from myofuse.lazy import lazy_exports

if TYPE_CHECKING:
    from myofuse.decoder import Decoder as Decoder
    from myofuse.errors import MyofuseError as MyofuseError
    from myofuse.io import read as read
    from myofuse.recording import Recording as Recording
    from myofuse.recording import Stream as Stream

__version__ = "0.1.0"

__getattr__ = lazy_exports(
    __name__,
    {"Decoder": "decoder", "MyofuseError": "errors", "Recording": "recording", "Stream": "recording", "read": "io"},
)
