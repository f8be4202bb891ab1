"""How far apart gestures lie in a feature space, without a classifier."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve
from sklearn.covariance import oas

from myofuse.core.errors import MyofuseError


def separability_index(features: ArrayLike, labels: ArrayLike) -> float:
    """The mean over classes of half the Mahalanobis distance, under that class's covariance, to the nearest other mean.

    `features` is (windows, ...). As used by He, Luo, Jia, Yeow and Jiang 2019, IEEE Trans Biomed Eng 66:1277. A depth
    layer's covariance is near singular, so each is shrunk by the oracle approximating rule.
    """
    labels = np.asarray(labels)
    vectors = np.asarray(features, dtype=float).reshape(len(labels), -1)
    classes = np.unique(labels)
    if len(classes) < 2:
        raise MyofuseError(f"Separability needs two or more gestures, not {len(classes)}. Choose a larger group.")
    means = np.stack([vectors[labels == name].mean(0) for name in classes])
    halves = []
    for index, name in enumerate(classes):
        own = vectors[labels == name]
        if not np.ptp(own, axis=0).any():
            raise MyofuseError(f"The features of '{name}' never vary, so it has no covariance. Check its recordings.")
        offsets = np.delete(means, index, axis=0) - means[index]
        squared = np.sum(offsets.T * solve(oas(own)[0], offsets.T, assume_a="pos"), axis=0)
        halves.append(np.sqrt(squared.min()) / 2)
    return float(np.mean(halves))
