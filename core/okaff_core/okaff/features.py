"""Random Fourier features of the Gaussian kernel, and the median heuristic."""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from okaff_core.arrays import Floats, median_of_present
from okaff_core.engine.run import Run

FARTHEST = 1e3
"""Points are clipped to this many bandwidths, where the kernel is 0 and float32 phases hold."""
_CACHED_PHASES = 2**15
"""Features are computed for about this many phases at a time, so that they stay in the cache."""


def gaussian_frequencies(dim: int, count: int, seed: int) -> Floats:
    """Independent frequencies for a bandwidth of 1, as (dim, count)."""
    return np.random.default_rng(seed).standard_normal((dim, count)).astype(np.float32)


def fourier_features(points: Floats, frequencies: Floats) -> Floats:
    """[cos, sin] of points (rows, dim), given in bandwidths, as float32 (rows, 2m).

    The paper's y is this over sqrt(m). Dividing the inner products by m instead saves a pass.
    """
    count = frequencies.shape[1]
    phases = _phases(np.ascontiguousarray(points, np.float32), frequencies)
    features = np.empty((len(points), 2 * count), np.float32)
    np.cos(phases, out=features[:, :count])
    np.sin(phases, out=features[:, count:])
    return features


def features_by_chunk(run: Run, points: Floats, frequencies: Floats) -> Iterator[Floats]:
    """The features of each chunk, worked out just before they are needed."""
    stops = [chunk.rows.stop for chunk in run.chunks]
    features: Floats = np.empty(0)
    start = end = 0
    for _, _, _, rows in run.chunks:
        if rows.stop > end:
            start, most = rows.start, _CACHED_PHASES // frequencies.shape[1]
            end = max(stops[max(bisect_right(stops, start + most) - 1, 0)], rows.stop)
            features = fourier_features(points[start:end], frequencies)
        yield features[rows.start - start : rows.stop - start]


def _phases(points: Floats, frequencies: Floats) -> Floats:
    if len(frequencies) == 1:
        products: Floats = np.einsum("r,f->rf", points[:, 0], frequencies[0])
        return products
    # One vector-matrix product a point: one large product would round by its number of rows.
    return (points[:, None] @ frequencies)[:, 0]


def squared_distances(samples: Floats) -> Floats:
    """Between all pairs in each sample (streams, size, dim), as (streams, pairs)."""
    gaps = (samples[:, lag:] - samples[:, :-lag] for lag in range(1, samples.shape[1]))
    return np.concatenate([np.vecdot(gap, gap) for gap in gaps], axis=1)


def median_bandwidth(distances: Floats) -> Floats:
    """gamma, from squared distances; 0 only if every reading is the same.

    Where most readings are equal the median is 0, so the pairs that differ decide.
    """
    median = median_of_present(distances)
    ties = median == 0
    if ties.any():
        median[ties] = median_of_present(np.where(distances[ties] > 0, distances[ties], np.nan))
    return np.sqrt(median / 2)
