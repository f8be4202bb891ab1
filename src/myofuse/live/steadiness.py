"""One number from 0, quick, to 1, steady, as a decision rule."""

from collections.abc import Sequence

import numpy as np

from myofuse.config.recipe import Block

# The middle is the rule of `control`, and the ends are within the settings that a run's report compares.
_PLACES, _ENTERS, _DWELLS_S, _LEAVE = (0, 0.5, 1), (0.3, 0.55, 0.9), (0, 0, 0.3), 0.2
_SMOOTHING_S = 0.01, 0.4  # of motion


def rule_at(steadiness: float, has_classes: bool) -> Block:
    if not has_classes:
        return {"name": "smooth", "time_s": round(float(np.interp(steadiness, (0, 1), _SMOOTHING_S)), 3)}
    enter, dwell_s = (round(float(np.interp(steadiness, _PLACES, each)), 3) for each in (_ENTERS, _DWELLS_S))
    return {"name": "latch", "enter": enter, "leave": _LEAVE, "dwell_s": dwell_s}


def steadiness_of(rules: Sequence[Block], has_classes: bool) -> float:
    """The nearest to any rules. Those of another kind count as quick."""
    name, key, values = ("latch", "enter", _ENTERS) if has_classes else ("smooth", "time_s", _SMOOTHING_S)
    own = [np.interp(each[key], values, np.linspace(0, 1, len(values))) for each in rules if each["name"] == name]
    return float(max(own, default=0))
