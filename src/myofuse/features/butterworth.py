"""Butterworth filters as second-order sections. Importing `scipy.signal` for this would take most of a second.

They round as SciPy's do. A high-pass gives its first sample as next to zero, and zero crossings depend on that sign.
"""

import numpy as np

_BILINEAR = 4.0  # twice the rate, in units of the Nyquist frequency


def design(order: int, low_hz: float | None, high_hz: float | None, rate_hz: float) -> np.ndarray:
    """The filter of `scipy.signal.butter` that passes from `low_hz` to `high_hz`, in rows of b0 b1 b2 1 a1 a2."""
    edges = _BILINEAR * np.tan(np.pi * (np.array([each for each in (low_hz, high_hz) if each]) / (rate_hz / 2)) / 2)
    prototype = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    if low_hz and high_hz:
        width, centre = float(edges[1] - edges[0]), float(np.sqrt(edges.prod()))
        middles = prototype * width / 2
        offsets = np.sqrt(middles**2 - centre**2)
        poles, zeros, gain = np.append(middles + offsets, middles - offsets), [1.0, -1.0] * order, width**order
    elif low_hz:
        poles, zeros, gain = edges[0] / prototype, [1.0] * order, (1 / np.prod(-prototype)).real
    else:
        poles, zeros, gain = edges[0] * prototype, [-1.0] * order, float(edges[0]) ** order
    gain *= (_BILINEAR ** zeros.count(1.0) / np.prod(_BILINEAR - poles)).real
    sections = _paired((_BILINEAR + poles) / (_BILINEAR - poles), zeros)
    sections[0, :3] *= gain
    return sections


def _paired(poles: np.ndarray, zeros: list[float]) -> np.ndarray:
    """The sharpest resonance comes last, and has the first choice of zeros: those nearest to it."""
    padding = [0.0] * (len(poles) % 2)
    reals = sorted([*poles[abs(poles.imag) < 1e-14].real, *padding], key=abs, reverse=True)
    pairs = [[each, each.conjugate()] for each in poles[poles.imag >= 1e-14]] + [reals] * bool(reals)
    sections, left = [], np.array(zeros + padding)
    for pair in sorted(pairs, key=lambda pair: -abs(pair[0])):
        own, left = np.split(left[np.argsort(abs(left - pair[0]))], [2])
        sections.append(np.append(np.poly(own), np.poly(pair).real))
    return np.array(sections[::-1])


def settled_state(sections: np.ndarray) -> np.ndarray:
    """(sections, 2): their state after an input of one for ever, as `scipy.signal.sosfilt_zi` gives it."""
    levels = np.cumprod([1, *(sections[:-1, :3].sum(1) / sections[:-1, 3:].sum(1))])
    states = [
        np.linalg.solve([[1 + a1, -1], [a2, 1]], [b1 - a1 * b0, b2 - a2 * b0]) for b0, b1, b2, _, a1, a2 in sections
    ]
    return levels[:, None] * states
