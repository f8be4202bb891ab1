"""The compiled loops of the filters and features."""

import numpy as np

from myofuse.core.compiling import compiled, compiled_sums


@compiled
def sliding_hudgins(samples: np.ndarray, ends: np.ndarray, length: int) -> np.ndarray:
    """MAV, ZC, SSC and WL of each `samples[end - length : end]`: (time, channels) -> (windows, channels, 4).

    All four are sums over time, so each sample is visited once. The running sums start afresh at a window that does
    not overlap the one before, so that NaN between windows reaches none of them.
    """
    channels = samples.shape[1]
    features = np.empty((len(ends), channels, 4), np.float32)
    # A ring of the sums over the last `length` samples and the one before them.
    ring = 1
    while ring <= length:
        ring *= 2
    sums = np.zeros((ring, 4, channels))
    last = ring - 1
    origin = done = 0
    for window in range(len(ends)):
        end = ends[window]
        start = end - length
        if start < 0 or end > len(samples):
            raise IndexError("A window lies outside the samples.")
        if start >= done or end < done:
            origin = done = start
            sums[(start - 1) & last] = 0
        for time in range(done, end):
            now, before = time & last, (time - 1) & last
            previous, earlier = max(time - 1, origin), max(time - 2, origin)
            for channel in range(channels):
                value, neighbour = samples[time, channel], samples[previous, channel]
                step, step_before = value - neighbour, neighbour - samples[earlier, channel]
                sums[now, 0, channel] = sums[before, 0, channel] + abs(value)
                sums[now, 1, channel] = sums[before, 1, channel] + (value * neighbour < 0)
                sums[now, 2, channel] = sums[before, 2, channel] + (step * step_before < 0)
                sums[now, 3, channel] = sums[before, 3, channel] + abs(step)
        done = end
        final = (end - 1) & last
        for channel in range(channels):
            features[window, channel, 0] = (sums[final, 0, channel] - sums[(start - 1) & last, 0, channel]) / length
            features[window, channel, 1] = sums[final, 1, channel] - sums[start & last, 1, channel]
            features[window, channel, 2] = sums[final, 2, channel] - sums[(start + 1) & last, 2, channel]
            features[window, channel, 3] = sums[final, 3, channel] - sums[start & last, 3, channel]
        if not np.isfinite(sums[final, 0].sum()):
            done = 0  # this window holds NaN; the next must not inherit it
    return features


@compiled
def sample_entropy(rows: np.ndarray) -> np.ndarray:
    """Richman and Moorman's SampEn with templates of 2 samples and a tolerance of 0.2 SD: (rows, length) -> (rows,).

    Where no templates match it is undefined, and is given the largest value that the length allows.
    """
    templates = rows.shape[1] - 2
    entropies = np.empty(len(rows), np.float32)
    close = np.empty(rows.shape[1], np.uint8)
    for index in range(len(rows)):
        row = rows[index]
        tolerance = np.float32(0.2 * row.astype(np.float64).std())
        pairs = triples = 0
        for lag in range(1, templates):
            later = row[lag:]
            for time in range(len(later)):
                close[time] = abs(row[time] - later[time]) <= tolerance
            lag_pairs = lag_triples = np.int32(0)
            for time in range(templates - lag):
                pair = np.uint8(close[time] & close[time + 1])
                lag_pairs = np.int32(lag_pairs + pair)
                lag_triples = np.int32(lag_triples + np.uint8(pair & close[time + 2]))
            pairs += int(lag_pairs)
            triples += int(lag_triples)
        entropies[index] = np.log(pairs / triples if triples else templates * (templates - 1) / 2)
    return entropies


@compiled
def filter_sections(sections: np.ndarray, samples: np.ndarray, state: np.ndarray) -> np.ndarray:
    """SciPy's `sosfilt` along (time, channels), in place and updating `state`. Its checks take longer than a chunk."""
    for index in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[index]
        first, second = state[index, 0], state[index, 1]
        for row in samples:
            for channel in range(len(row)):
                sample = row[channel]
                row[channel] = b0 * sample + first[channel]
                first[channel] = b1 * sample - a1 * row[channel] + second[channel]
                second[channel] = b2 * sample - a2 * row[channel]
    return samples


@compiled
def exponential_averages(
    values: np.ndarray, weights: np.ndarray, state: np.ndarray, seen: int, starting: int
) -> np.ndarray:
    """(time, values) -> (time, averages, values), carrying on from `state` and leaving the last row in it."""
    averages = np.empty((len(values), len(state), values.shape[1]), np.float32)
    for time in range(len(values)):
        for index in range(len(state)):
            rising, falling = weights[index, 0], weights[index, 1]
            if seen + time < starting:
                rising = falling = 1 / (seen + time + 1)
            for column in range(values.shape[1]):
                step = values[time, column] - state[index, column]
                state[index, column] += step * (rising if step > 0 else falling)
                averages[time, index, column] = state[index, column]
    return averages


@compiled_sums
def band_products(window: np.ndarray, basis: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`BandCovariance` of one (length, channels) window, with its basis as (components, length)."""
    length, channels = window.shape
    centred = np.empty((channels, length), np.float32)
    for time in range(length):
        for channel in range(channels):
            centred[channel, time] = window[time, channel] - window[0, channel]
    products, spectrum = np.zeros((1, len(sizes), channels, channels), np.float32), np.empty(channels, np.float32)
    component = 0
    for band in range(len(sizes)):
        for _ in range(sizes[band]):
            for channel in range(channels):
                total = np.float32(0)
                for time in range(length):
                    total += basis[component, time] * centred[channel, time]
                spectrum[channel] = total
            for row in range(channels):
                for column in range(channels):
                    products[0, band, row, column] += spectrum[row] * spectrum[column]
            component += 1
    return products


@compiled_sums
def window_powers(samples: np.ndarray, ends: np.ndarray, sound: np.ndarray, length: int, centred: bool) -> np.ndarray:
    """Each channel's mean square, or variance, in `samples[end - length : end]`; NaN where that is not sound."""
    powers = np.full((len(ends), samples.shape[1]), np.nan)
    for window in np.flatnonzero(sound):
        totals, squares = np.zeros(samples.shape[1]), np.zeros(samples.shape[1])
        for row in samples[ends[window] - length : ends[window]]:
            for channel in range(len(row)):
                value = np.float64(row[channel])
                totals[channel] += value
                squares[channel] += value * value
        for channel in range(len(totals)):
            powers[window, channel] = max(0.0, squares[channel] / length - centred * (totals[channel] / length) ** 2)
    return powers
