"""The loops of a `CovarianceNet`, compiled. Its matrices are too small for torch's calls to repay their overhead."""

import numpy as np

from myofuse.core.compiling import compiled_sums
from myofuse.models.loops import linear_probabilities

_LANES = 96


@compiled_sums
def ridged_logs(matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """What `RidgedLog` gives, for `_LANES` matrices side by side. The outer series is summed by Clenshaw's rule."""
    order, (count, size, _) = len(coefficients), matrices.shape
    lanes = max(1, min(_LANES, count))
    logarithms, traces = np.empty_like(matrices), np.empty(lanes, np.float32)
    # The Chebyshev terms of the scaled matrix, and after them the partial sums, ending in two of zeros.
    work = np.zeros((2 * order + 3, size, size, lanes), np.float32)
    sums, products = order + 1, np.empty(lanes, np.float32)
    for row in range(size):
        work[0, row, row] = 1
    for first in range(0, count, lanes):
        for lane in range(lanes):
            matrix = matrices[min(first + lane, count - 1)]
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
def tangent_vector(
    covariances: np.ndarray, mixing: np.ndarray, whitening: np.ndarray, coefficients: np.ndarray, silence: float
) -> np.ndarray:
    """What `TangentSpace` gives for one frame's (bands, channels, channels)."""

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        result = np.zeros((left.shape[0], right.shape[1]))
        for row in range(left.shape[0]):
            for inner in range(left.shape[1]):
                for column in range(right.shape[1]):
                    result[row, column] += left[row, inner] * right[inner, column]
        return result

    order, size = len(coefficients), mixing.shape[1]
    vector, entry = np.empty(len(mixing) * size * (size + 1) // 2, np.float32), 0
    for band in range(len(mixing)):
        filters = product(mixing[band], whitening[band])
        matrix = product(product(filters, covariances[band]), filters.T)
        trace = size * silence
        for row in range(size):
            trace += matrix[row, row]
        # The Chebyshev terms of the scaled matrix, and then those of the last of them.
        terms = np.zeros((2, order + 1, size, size))
        for series in range(2):
            for row in range(size):
                terms[series, 0, row, row] = 1
                for column in range(size):
                    scaled = 2 * (matrix[row, column] + silence * (row == column)) / trace - (row == column)
                    terms[series, 1, row, column] = terms[0, order, row, column] if series else scaled
            for term in range(2, order + 1 - series):
                step = product(terms[series, 1], terms[series, term - 1])
                for row in range(size):
                    for column in range(size):
                        terms[series, term, row, column] = 2 * step[row, column] - terms[series, term - 2, row, column]
        factors = product(coefficients, terms[0, :order].reshape(order, -1)).reshape(order, size, size)
        for row in range(size):
            for column in range(row, size):
                total = np.log(trace) if row == column else 0.0
                for term in range(order):
                    for inner in range(size):
                        total += terms[1, term, row, inner] * factors[term, inner, column]
                vector[entry] = total if row == column else np.sqrt(2) * total
                entry += 1
    return vector


def probabilities_of(
    vector: np.ndarray,
    metric: np.ndarray,
    metric_bias: np.ndarray,
    centres: np.ndarray,
    head: np.ndarray,
    head_bias: np.ndarray,
) -> np.ndarray:
    """The probabilities of a tangent vector's classes."""
    return linear_probabilities(_head_inputs(vector, metric, metric_bias, centres), head, head_bias)


@compiled_sums
def _head_inputs(vector: np.ndarray, metric: np.ndarray, metric_bias: np.ndarray, centres: np.ndarray) -> np.ndarray:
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
