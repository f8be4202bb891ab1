"""Comparing decoders on calibration data, which is all that a transfer may look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from myofuse.core.recording import Recording
from myofuse.data.cache import FeatureCache
from myofuse.data.frame_table import FrameTable
from myofuse.evaluation.scoring import predictions_of
from myofuse.inference.decoder import Decoder

_TRUSTED_R = 0.7  # below it, a target's predictions are too poor to tell its scale by
_OTHER_SCALE, _OTHER_ZERO = 2.0, 0.25  # a factor, and a share of the range
_R_TOLERANCE = 0.002


@dataclass(frozen=True)
class Performance:
    """`score` is the accuracy, or r. `error` is the share of wrong windows, or the mean squared error.

    A few seconds do not move every joint, so r is weighted by how much each target varies in them.
    """

    score: float
    error: float
    # By target, the line that takes predictions into the person's units.
    slopes: np.ndarray | None = None
    intercepts: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        decoder: Decoder,
        recordings: Sequence[Recording],
        cache: FeatureCache,
        unit: np.ndarray,
        device: torch.device | str = "cpu",
    ) -> Self:
        """`unit` has each target's, the same for all decoders that are compared."""
        rows = predictions_of(FrameTable(decoder.for_inference(), recordings, cache, device=device))
        if decoder.task_type.has_classes:
            accuracy = float((rows["label"] == rows["predicted"]).groupby(rows["label"]).mean().mean())
            return cls(accuracy, 1 - accuracy)
        truth = np.ma.masked_invalid(rows[decoder.outputs].to_numpy(float))
        predicted = np.ma.masked_where(truth.mask, rows[[f"{name}_predicted" for name in decoder.outputs]].to_numpy())
        covariances = (truth.anom(0) * predicted.anom(0)).mean(0)
        r = (covariances / (truth.std(0) * predicted.std(0))).filled(0)
        weights, trusted = (truth.var(0) / unit**2).filled(0) + 1e-12, r > _TRUSTED_R
        slopes = np.where(trusted, (covariances / predicted.var(0)).filled(1), 1)
        intercepts = np.where(trusted, (truth - slopes * predicted).mean(0).filled(0), 0)
        # A single target that is far off is the decoder's mistake. When most are, the person's units are others.
        offsets = np.abs(intercepts + (slopes - 1) * predicted.mean(0).filled(0)) / unit
        if np.mean((np.abs(np.log(slopes)) > np.log(_OTHER_SCALE)) | (offsets > _OTHER_ZERO)) <= 0.5:
            slopes, intercepts = np.ones_like(slopes), np.zeros_like(intercepts)
        error = float(np.square((truth - predicted) / unit).mean())
        return cls(float(np.average(r, weights=weights)), error, slopes, intercepts)

    def is_better_than(self, other: "Performance", margin: float = 0.0) -> bool:
        """With a smaller or the same error, and a score that is higher by the margin."""
        tolerance = 0 if self.slopes is None else _R_TOLERANCE
        return self.error <= other.error and self.score >= other.score + margin - tolerance

    def rescale(self, decoder: Decoder) -> None:
        """Take the decoder that performed so into the person's units, such as another glove's. That leaves r alone."""
        if self.slopes is not None and self.intercepts is not None:
            slopes = torch.from_numpy(self.slopes).float()
            decoder.target_minimum.mul_(slopes).add_(torch.from_numpy(self.intercepts).float())
            decoder.target_range.mul_(slopes)
