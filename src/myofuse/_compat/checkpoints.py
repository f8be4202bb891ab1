"""Checkpoints of earlier formats, as the present one has them.

Version 1 had other names for some submodules, which `Network.former_names` translates. Up to version 2 there were no
baselines, so those decoders do everything but follow.
"""

from collections.abc import Callable
from typing import Any

import torch

_MOVED = ("fit", "target_ranges", "training_hashes")
OLD_NOTES = (*_MOVED, "descends")  # which would go stale in a decoder that is made from an old one


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    if stored.get("format_version") in (1, 2, 3) and isinstance(stored.get("provenance"), dict):
        stored["record"] = _taken_from(stored["provenance"])
    if old := stored.get("callbacks", {}).pop("Progress", None):
        _split_progress(old, stored)
    return stored


def unpickled(decoder: Any, as_record: Callable[[dict[str, Any]], Any]) -> None:
    """Build anew a decoder that a user pickled with a release, as scikit-learn's estimators are stored."""
    tensors, was_fitted, history = decoder.state_dict(), vars(decoder).get("_initial_sums") is None, decoder.history
    with torch.random.fork_rng(devices=[]):
        decoder.__init__(decoder.spec, decoder.provenance, as_record(_taken_from(decoder.provenance)))
    decoder.eval().load_state_dict(tensors)
    decoder.history = history
    if not was_fitted:
        decoder.count_as_untrained()


def _taken_from(provenance: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3, what steers training lay among the notes."""
    return {
        **{key: provenance[key] for key in _MOVED if key in provenance},
        "took_steps": provenance.get("descends"),
        "is_adapted": "parent" in provenance,
        "stays_near_parent": provenance.get("transfer") == {"near": True},
    }


def _split_progress(old: dict[str, Any], stored: dict[str, Any]) -> None:
    """Version 1 kept a stopped run's learning curves and best weights under one callback."""
    stored["history"] = old["history"]
    if old["best"]:
        scores = [row.get("val_accuracy", 0) - 1e-7 * row["val_loss"] for row in old["history"] if "val_loss" in row]
        best, epoch = torch.tensor(scores, dtype=torch.float64).nan_to_num(-torch.inf).max(0)
        state = {"best_score": best, "wait_count": len(scores) - 1 - int(epoch), "best_weights": old["best"]}
        stored["callbacks"]["StopAtBestEpoch"] = state
