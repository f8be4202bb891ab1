"""sEMG features beside LibEMG on the same windows: python -m benchmarks.features ENV/bin/python"""

import argparse
import json
import tempfile
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.libemg_side import HUDGINS, run_libemg
from benchmarks.timing import best_seconds

RATE_HZ, CHANNELS, LENGTH, STEP, WINDOWS = 1000, 10, 250, 25, 1000


@dataclass
class Case:
    """`tolerance` is a share of the largest value; without one, the two definitions differ and only time compares."""

    set: str
    features: list[str]
    settings: dict[str, float] = field(default_factory=dict)
    tolerance: float | None = 1e-4
    windows: int = WINDOWS
    continuous: bool = False


_ENTROPY = {"SAMPEN_tolerance": 0.2}
CASES = {
    "hudgins, continuous": Case("hudgins", HUDGINS, continuous=True),
    "hudgins": Case("hudgins", HUDGINS),
    **{name.lower(): Case(name.lower(), [name]) for name in [*HUDGINS, "RMS"]},
    "iemg": Case("iemg", ["IAV"]),
    "skewness": Case("skewness", ["SKEW"]),
    "ar4": Case("ar4", ["AR"]),
    "ar11": Case("ar11", ["AR"], {"AR_order": 11}),
    # LibEMG counts one more short template than long ones.
    "sample_entropy": Case("sample_entropy", ["SAMPEN"], _ENTROPY, tolerance=0.02, windows=8),
    "hjorth": Case("hjorth", ["ACT", "MOB", "COMP"], tolerance=None),
    "cepstrum4": Case("cepstrum4", ["CC"], tolerance=None),
    "wavelet_packet": Case("wavelet_packet", ["WENG"], tolerance=None),
    "td_ar": Case("td_ar", [*HUDGINS, "AR"]),
    "enhanced": Case(
        "enhanced", [*HUDGINS, "SKEW", "RMS", "IAV", "AR", "ACT", "MOB", "COMP"], {"AR_order": 11}, tolerance=None
    ),
    "entropy": Case("entropy", ["SAMPEN", "CC", "RMS", "WL"], _ENTROPY, tolerance=None, windows=8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="an interpreter that has LibEMG; see benchmarks/libemg_side.py")
    python = parser.parse_args().python

    import numpy as np
    import torch
    from scipy import signal

    from myofuse.features.base import Signal
    from myofuse.features.time_domain import TimeDomain

    torch.set_num_threads(1)
    ends = LENGTH + STEP * np.arange(WINDOWS)
    noise = np.random.default_rng(0).standard_normal((ends[-1], CHANNELS))
    recording = np.ascontiguousarray(signal.lfilter([1, 0.5], [1, -0.4, 0.3], noise, axis=0), dtype=np.float32)
    windows = torch.from_numpy(recording).unfold(0, LENGTH, STEP).contiguous()

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        np.save(folder / "recording.npy", recording)
        plan = {"length": LENGTH, "step": STEP, "cases": {name: asdict(case) for name, case in CASES.items()}}
        (folder / "plan.json").write_text(json.dumps(plan))
        theirs_s = run_libemg(python, "features", folder)

        print(f"Windows of {CHANNELS} x {LENGTH} float32, step {STEP}, one thread")
        print(f"{'':20}{'windows':>8}{'myofuse ms':>12}{'LibEMG ms':>12}{'ratio':>8}  difference")
        for name, case in CASES.items():
            features = TimeDomain(Signal(RATE_HZ, (CHANNELS,)), LENGTH, set=case.set)
            ours = partial(features, windows[: case.windows])
            if case.continuous:
                ours = partial(features.sliding, recording, ends, LENGTH)
            difference = "defined differently"
            if case.tolerance:
                with np.load(folder / f"{name}.npz") as stored:
                    parts = [stored[each].reshape(case.windows, CHANNELS, -1) for each in case.features]
                theirs = np.concatenate(parts, -1)
                error = (np.abs(ours().numpy() - theirs).max((0, 1)) / np.abs(theirs).max((0, 1))).max()
                if not error <= case.tolerance:
                    raise SystemExit(f"{name} differs from LibEMG's by {error:.1e} of the largest value.")
                difference = f"{error:.0e}"
            ours_s = best_seconds(ours)
            times = f"{ours_s * 1e3:12.2f}{theirs_s[name] * 1e3:12.2f}{theirs_s[name] / ours_s:8.1f}"
            print(f"{name:20}{case.windows:8}{times}  {difference}")


if __name__ == "__main__":
    main()
