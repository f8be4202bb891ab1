"""The loops of `CovarianceNet` and `LDA`, whose matrices are too small to repay the overhead of torch's calls."""

import numpy as np

from myofuse.core.compiling import compiled_sums

_FEW_LANES, _MANY_LANES = (0,) * 3, (0,) * 96


def ridged_logs(matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """What `RidgedLog` gives. The three bands of a live frame do not pay for the lanes of a batch."""
    return _ridged_logs(matrices, coefficients, _FEW_LANES if len(matrices) <= 12 else _MANY_LANES)


@compiled_sums
def _ridged_logs(matrices: np.ndarray, coefficients: np.ndarray, each_lane: tuple[int, ...]) -> np.ndarray:
    """Many matrices side by side; a tuple's length is known to the compiler. The outer series is by Clenshaw's rule."""
    order, (count, size, _) = len(coefficients), matrices.shape
    lanes = len(each_lane)
    logarithms, traces = np.empty_like(matrices), np.empty(lanes, np.float32)
    # The Chebyshev terms of the scaled matrix, and after them the partial sums, ending in two of zeros.
    work = np.zeros((2 * order + 3, size, size, lanes), np.float32)
    sums, products = order + 1, np.empty(lanes, np.float32)
    for row in range(size):
        work[0, row, row] = 1
    for first in range(0, count, lanes):
        for lane in range(min(lanes, count - first)):
            matrix = matrices[first + lane]
            traces[lane] = np.trace(matrix)
            scale = np.float32(2) / traces[lane] if traces[lane] else np.float32(np.nan)
            for row in range(size):
                for column in range(size):
                    work[1, row, column, lane] = scale * matrix[row, column] - np.float32(row == column)
        for turn in range(2, 2 * order + 1):
            outer = 2 * order - turn
            if turn <= order:
                new, left, right, earlier = turn, 1, turn - 1, turn - 2
            else:
                new, left, right, earlier = sums + outer, order, sums + outer + 1, sums + outer + 2
            factor = np.float32(2 if outer else 1)
            for row in range(size):
                for column in range(row, size):
                    for lane in range(lanes):
                        products[lane] = 0
                    for inner in range(size):
                        for lane in range(lanes):
                            products[lane] += work[left, row, inner, lane] * work[right, column, inner, lane]
                    for lane in range(lanes):
                        products[lane] = factor * products[lane] - work[earlier, row, column, lane]
                    for term in range(0 if turn <= order else order):
                        coefficient = coefficients[outer, term]
                        for lane in range(lanes):
                            products[lane] += coefficient * work[term, row, column, lane]
                    for lane in range(lanes):
                        work[new, row, column, lane] = products[lane]
                    for lane in range(lanes):
                        work[new, column, row, lane] = products[lane]
        for lane in range(min(lanes, count - first)):
            for row in range(size):
                for column in range(size):
                    logarithms[first + lane, row, column] = work[sums, row, column, lane]
                logarithms[first + lane, row, row] += np.log(traces[lane])
    return logarithms


@compiled_sums
def head_inputs(vector: np.ndarray, metric: np.ndarray, metric_bias: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The vector in the metric, and then its closeness to each centre."""
    size = len(vector)
    inputs = np.empty(size + len(centres), np.float32)
    for row in range(size):
        total = metric_bias[row]
        for entry in range(size):
            total += metric[row, entry] * vector[entry]
        inputs[row] = total
    for centre in range(len(centres)):
        total = np.float32(0)
        for entry in range(size):
            total += (inputs[entry] - centres[centre, entry]) ** 2
        inputs[size + centre] = np.exp(-total / size)
    return inputs


@compiled_sums
def linear_probabilities(frame: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The softmax of a linear layer, for one frame."""
    features, logits = frame.ravel(), np.empty(len(bias), np.float32)
    for row in range(len(bias)):
        total = bias[row]
        for column in range(len(features)):
            total += weight[row, column] * features[column]
        logits[row] = total
    odds = np.exp(logits - logits.max())
    return odds / odds.sum()
