"""Recognising a gesture by its name, which labs spell in many ways."""

import re
from collections.abc import Sequence

_SYNONYMS = {
    "rest": ("neutral", "relax", "relaxed", "idle", "no motion", "no movement", "none"),
    "flexion": ("flex", "wave in"),
    "extension": ("extend", "wave out"),
    "radial deviation": ("radial",),
    "ulnar deviation": ("ulnar",),
    "pronation": ("pronate",),
    "supination": ("supinate",),
    "fist": ("hand close", "hand closed", "close hand", "closed hand", "close", "power grip"),
    "open hand": ("hand open", "open", "fingers spread"),
}
_USUAL = {synonym: usual for usual, synonyms in _SYNONYMS.items() for synonym in synonyms}


def usual_name(gesture: str) -> str:
    """The same for "Wrist-Flexion", "wristFlexion" and "flex"."""
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", gesture).casefold())
    name = " ".join(word for word in words if word not in ("wrist", "forearm"))
    return _USUAL.get(name, name)


def places_among(gestures: Sequence[str], known: Sequence[str]) -> list[int]:
    """Each gesture's index in `known`, or the length of that if it is none of them."""
    usual = {usual_name(name): index for index, name in enumerate(known)}
    return [known.index(name) if name in known else usual.get(usual_name(name), len(known)) for name in gestures]
