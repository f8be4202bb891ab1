"""A trained decoder: filters, features, scaling and network in one checkpoint, offline or live."""

from myofuse.decoder.decoder import Decoder
from myofuse.decoder.live import LiveDecoder

__all__ = ["Decoder", "LiveDecoder"]
