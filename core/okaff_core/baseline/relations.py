"""Predicts each channel from a few of the stream's others.

A stream keeps a thinned sample of its past, and each channel is fitted to that now and then:

    y = b + sum over its predictors j of (c_j z_j + d_j z_j / r_j + e_j r_j)

where z_j is channel j's value in standard deviations from its mean, and r_j is the root of
1/2 + z_j^2. The last two terms bend a straight line into an S and into a bow. The state grows with
the number of channels, and not with its square.

A channel that has peers is predicted from their value alone, by the straight line of `peers`.
"""

from collections.abc import Sequence

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, any_of, clipped, known, total
from okaff_core.baseline.peers import fitted_line
from okaff_core.baseline.robust_summary import count_of, mean_of_present, ratio
from okaff_core.calibrated.tuning import ODD
from okaff_core.state.stage import DIM, Stage, StateColumn
from okaff_core.state.table import Field

PREDICTORS = 3
"""The most channels that one is predicted from. More found no more faults in real sensors."""
_ROWS = 168
"""The size of the sample, which is over fifteen times the number of coefficients."""
_SAMPLE_HOURS = 500
"""The sample of an old stream reaches back three weeks, so that it follows the seasons."""
_NEWEST_ROWS = 12
"""A fit leaves out so many of the newest rows, so that a change is tested before it is learned."""
_LEAST_ROWS = 12
"""A channel needs so many rows to be fitted, or to predict another."""
_NEIGHBOURS = 256
"""Predictors are sought within groups of so many channels, since every pair is compared."""
_LEAST_EXPLAINED = 0.4
"""A relation must explain this share of a channel's variance to be worth following."""
_LEAST_GAIN = 0.05
"""Each predictor must explain this share of the variance that is left."""
_PENALTIES = np.array([1e-9, *[1e-4] * PREDICTORS, *[3e-3] * 2 * PREDICTORS])
"""Ridge penalties for each row. A bend's is higher, so that a straight relation stays straight."""
_BEYOND = 0.1
"""A fit is only rough for a predictor that is beyond its sample by this share of its range."""
_FARTHEST = 1e3
"""In standard deviations, which keeps every prediction finite."""
_REWEIGHTINGS = 2
"""Fits are repeated so many times with less weight on large errors, which may be faults."""


class Relations(Stage):
    """Values are in the baseline's units."""

    prefix = "relation_"
    sample = StateColumn(DIM, _ROWS, dtype=np.float32, initial=np.nan)
    """The oldest row is first."""
    waited = StateColumn(dtype=np.float32)
    """Hours since the newest row."""
    covered = StateColumn(dtype=np.float32)
    """Hours since the first."""
    rows = StateColumn(dtype=np.int64)
    fitted = StateColumn(dtype=np.int64)
    """The rows that have been kept so far, now and at the latest fit."""
    peers = StateColumn(DIM, dtype=np.int32, initial=-1)
    """The channel that holds the typical value of each one's peers, or -1."""
    predictors = StateColumn(DIM, PREDICTORS, dtype=np.int32, initial=-1)
    """The channels' indexes, the most telling first, and -1 for none."""
    centres = StateColumn(DIM, PREDICTORS, dtype=np.float32)
    scales = StateColumn(DIM, PREDICTORS, dtype=np.float32)
    """The predictors' means, and one over their standard deviations, which give their scores."""
    ranges = StateColumn(DIM, PREDICTORS, 2, dtype=np.float32)
    """The lowest and the highest of those scores for which the fit holds."""
    spreads = StateColumn(DIM, dtype=np.float32)
    """Each channel's own standard deviation in the sample."""
    coefficients = StateColumn(DIM, len(_PENALTIES), dtype=np.float32, initial=np.nan)
    errors = StateColumn(DIM, dtype=np.float32)
    """The spread of the sample about the line of a channel that has peers."""

    @classmethod
    def fields(cls, dim: int, frequencies: int) -> dict[str, Field]:
        return {} if dim == 1 else super().fields(dim, frequencies)

    @property
    def is_young(self) -> Flags:
        """Whether each stream's sample has yet to fill."""
        flags: Flags = self.rows < _ROWS
        return flags

    @property
    def exist(self) -> Flags:
        flags: Flags = self.predictors[..., 0] >= 0
        return flags

    @property
    def has_peers(self) -> Flags:
        flags: Flags = self.peers >= 0
        return flags

    @property
    def follows_peers(self) -> Flags:
        """Whether each channel's line has been fitted."""
        flags: Flags = self.has_peers & self.exist
        return flags

    def of_peers(self, by_channel: Array) -> Array:
        """From (streams, dim, ...), the entry of the channel that holds each one's peers."""
        entries: Array = by_channel[np.arange(len(by_channel))[:, None], self.peers]
        return entries

    def to_peers(self, channels: Flags, by_channel: Array, into: Array) -> Array:
        """A copy of `into`, in which the peers of `channels` have those channels' entries."""
        channels, into = channels & self.has_peers, into.copy()
        into[channels.nonzero()[0], self.peers[channels]] = by_channel[channels]
        return into

    def renumber_peers(self, sources: Sequence[int | None]) -> Flags:
        """Of one stream, whose channels have come from `sources`. Returns those that lost peers."""
        places = {source: place for place, source in enumerate(sources)}
        had_peers = self.has_peers
        self.peers[0] = [places.get(source, -1) for source in self.peers[0].tolist()]
        following = had_peers & self.exist
        self.predictors[..., 0][following] = self.peers[following]
        flags: Flags = had_peers & ~self.has_peers
        return flags

    def on_line(self, typical: Floats) -> Floats:
        """What each channel's line gives for such values (streams, dim, readings) of its peers."""
        scores = (typical - self.centres[..., :1]) * self.scales[..., :1]
        values: Floats = self.coefficients[..., :1] + self.coefficients[..., 1:2] * scores
        return values

    def predict(self, values: Floats, scatter: Floats) -> tuple[Floats, Flags]:
        """From values (streams, dim, readings), and whether each prediction is only a rough one.

        It is NaN without a relation, or without a predictor's value. The sample holds periods'
        levels, about which each channel's readings lie with their `scatter`.
        """
        features = _features(values, self.predictors, self.centres, self.scales)
        scores = features[:, :, :PREDICTORS]
        room = (ODD * self._of_predictors(scatter) * self.scales)[..., None]
        low, high = self.ranges[..., :1] - room, self.ranges[..., 1:] + room
        rough = any_of(((scores < low) | (scores > high)) & (self.predictors >= 0)[..., None], 2)
        return _combined(self.coefficients, features), rough

    def predict_rows(self, values: Floats, streams: Ints) -> Floats:
        """The same from values (rows, dim), each row of which belongs to one of `streams`."""
        terms = (column[streams] for column in (self.predictors, self.centres, self.scales))
        return _combined(self.coefficients[streams], _features(values[..., None], *terms))[..., 0]

    def leans_on(self, channels: Flags) -> Flags:
        """Whether each channel has a predictor among `channels` (streams, dim)."""
        return any_of(self._of_predictors(channels) & (self.predictors >= 0), -1)

    def offer(self, levels: Floats, hours: Floats) -> None:
        """Keep a period's levels (streams, dim) if a row is due. It has lasted so many `hours`."""
        self.waited += hours
        self.covered[:] = np.minimum(self.covered + hours, _SAMPLE_HOURS)
        due = (self.waited * _ROWS >= self.covered).nonzero()[0]
        self.waited[due] = 0
        self.rows[due] += 1
        # The sample is large and seldom changes, so only its due rows are copied.
        sample, slots = self.table[self.prefix + "sample"], self.slots[due]
        sample[slots] = np.concatenate([sample[slots, :, 1:], levels[due, :, None]], axis=-1)

    def forget_sample(self, channels: Flags) -> None:
        """In the table itself, as in `offer`, whose rows a copy would overwrite when saved."""
        streams, places = channels.nonzero()
        self.table[self.prefix + "sample"][self.slots[streams], places] = np.nan

    def is_due(self) -> Flags:
        """Whether each stream has gained enough rows for another fit."""
        new = self.rows - self.fitted
        flags: Flags = (self.rows > _LEAST_ROWS) & (new >= np.minimum(self.rows // 4, _NEWEST_ROWS))
        return flags

    def refit(self, parted: Flags, kept: Flags | None = None) -> None:
        """Fit all but the `kept` channels. Those that are `parted` predict no other."""
        kept = np.zeros_like(parted) if kept is None else kept
        self.fitted = self.rows.copy()
        sample, grouped = self._older_rows(), self.has_peers
        # So the peers' value is predicted only from what does not depend on the group.
        kept, parted = kept | grouped, parted | self.to_peers(grouped, grouped, grouped)
        for first in range(0, sample.shape[1], _NEIGHBOURS):
            group = slice(first, first + _NEIGHBOURS)
            predictors, *rest, self.spreads[:, group] = _fitted(
                np.ascontiguousarray(sample[:, group]), parted[:, group]
            )
            fitted = np.where(predictors >= 0, predictors + first, -1), *rest
            columns = self.predictors, self.centres, self.scales, self.ranges, self.coefficients
            for column, new in zip(columns, fitted, strict=True):
                column[:, group][~kept[:, group]] = new[~kept[:, group]]

    def refit_lines(self, channels: Flags, zeros: Floats, least: Floats) -> None:
        """Fit these to their peers. `zeros` are the values that stand for 0, by channel."""
        sample = self._older_rows()
        both = known(sample) & known(self.of_peers(sample))
        channels = channels & (np.add.reduce(both, -1) >= _LEAST_ROWS)
        # Until the peers have moved, a member is taken to be in proportion to them.
        sizes = mean_of_present(np.abs(sample - zeros[..., None]))
        likely = clipped(ratio(sizes, self.of_peers(sizes)), 1 / _FARTHEST, _FARTHEST)
        line = fitted_line(*(a[channels] for a in (sample, self.of_peers(sample), likely, least)))
        self.forget(channels, "predictors", "centres", "scales")
        self.coefficients[channels] = 0
        width = np.maximum(line.high - line.low, 1)
        for column, figure in (
            (self.predictors[..., 0], self.peers[channels]),
            (self.scales[..., 0], 1 / width),
            (self.centres[..., 0], line.low),
            (self.ranges[..., 0, 0], 0),
            (self.ranges[..., 0, 1], (line.high - line.low) / width),
            (self.coefficients[..., 0], line.intercept + line.slope * line.low),
            (self.coefficients[..., 1], line.slope * width),
            (self.errors, line.spread),
        ):
            column[channels] = figure

    def _older_rows(self) -> Floats:
        sample = self.table.rows(self.prefix + "sample", self.slots).astype(np.float64)
        newest = np.minimum(count_of(sample).max(axis=1) // 5, _NEWEST_ROWS)
        return np.where(np.arange(_ROWS, 0, -1) > newest[:, None, None], sample, np.nan)

    def _of_predictors(self, by_channel: Array) -> Array:
        entries: Array = by_channel[np.arange(len(by_channel))[:, None, None], self.predictors]
        return entries


def _features(values: Floats, predictors: Ints, centres: Floats, scales: Floats) -> Floats:
    """As (streams, dim, features, readings), without the constant."""
    inputs = values[np.arange(len(values))[:, None, None], predictors]
    scores = clipped((inputs - centres[..., None]) * scales[..., None], -_FARTHEST, _FARTHEST)
    scores = np.where(predictors[..., None] >= 0, scores, 0)
    curves = np.sqrt(0.5 + scores * scores)
    return np.concatenate([scores, scores / curves, curves - np.sqrt(0.5)], axis=2)


def _combined(coefficients: Floats, features: Floats) -> Floats:
    result = coefficients[:, :, :1].astype(np.float64)
    for place in range(features.shape[2]):
        result = result + coefficients[:, :, place + 1, None] * features[:, :, place]
    return result


def _fitted(sample: Floats, parted: Flags) -> tuple[Array, ...]:
    """Predictors, centres, scales, ranges, coefficients and spreads, from (streams, dim, rows)."""
    means = np.nan_to_num(mean_of_present(sample))
    spreads = np.nan_to_num(np.sqrt(mean_of_present((sample - means[..., None]) ** 2)))
    usable = (count_of(sample) >= _LEAST_ROWS) & (spreads > 0)
    inverse = np.where(usable, ratio(np.ones_like(spreads), spreads), 0)
    scores = (sample - means[..., None]) * inverse[..., None]
    predictors = _chosen(np.nan_to_num(scores), usable & ~parted)
    rows = np.arange(len(sample))[:, None, None]
    centres, scales = means[rows, predictors], inverse[rows, predictors]
    coefficients = np.full((*means.shape, len(_PENALTIES)), np.nan)
    if (related := predictors[..., 0] >= 0).any():
        features = _features(sample, predictors, centres, scales)[related]
        coefficients[related] = _regression(features, scores[related]) * spreads[related, None]
        coefficients[..., 0] += means
    low, high = (np.nan_to_num(end.reduce(scores, axis=-1)) for end in (np.fmin, np.fmax))
    ranges = np.stack([low - _BEYOND * (high - low), high + _BEYOND * (high - low)], axis=-1)
    return predictors, centres, scales, ranges[rows, predictors], coefficients, spreads


def _chosen(scores: Floats, candidates: Flags) -> Ints:
    """Forward selection: each predictor explains the most of what the earlier ones have left."""
    lengths = np.sqrt(total(scores * scores))[..., None]
    units = scores / np.maximum(lengths, 1e-150)
    correlations = units @ np.ascontiguousarray(units.swapaxes(1, 2))
    streams, dim = candidates.shape
    rows, own = np.arange(streams)[:, None], np.arange(dim)
    # For each channel and each candidate: their covariance, and the candidate's variance, with
    # what the channel's earlier predictors explain taken out of both.
    shared, left = correlations, np.ones_like(correlations)
    allowed = candidates[:, None] & (own[:, None] != own)
    unexplained, earlier, chosen = np.ones((streams, dim)), list[Floats](), []
    # Chance alone explains about 2 log(dim) / rows with the best of so many candidates.
    by_chance = 2 * np.log(10 * dim) / np.maximum(np.count_nonzero(scores, axis=-1), 1)
    for _ in range(PREDICTORS):
        gains = allowed * shared**2 / (left + 1e-3)
        best = gains.argmax(axis=-1)
        gain = gains[rows, own, best]
        useful = gain > np.maximum(_LEAST_GAIN, by_chance) * unexplained
        direction = correlations[rows, best]
        for other in earlier:
            direction = direction - other * other[rows, own, best, None]
        direction = direction * (useful / np.sqrt(left[rows, own, best] + 1e-3))[..., None]
        shared = shared - direction * direction[rows, own, own, None]
        left, unexplained = np.maximum(left - direction**2, 0), unexplained - gain * useful
        allowed = allowed & useful[..., None] & (best[..., None] != own)
        earlier.append(direction)
        chosen.append(np.where(useful, best, -1))
    return np.where((unexplained <= 1 - _LEAST_EXPLAINED)[..., None], np.stack(chosen, -1), -1)


def _regression(features: Floats, targets: Floats) -> Floats:
    """Robust ridge regression of targets (fits, rows) on features (fits, features, rows)."""
    features = np.concatenate([np.ones_like(features[:, :1]), features], axis=1)
    complete = known(features).all(axis=1) & known(targets)
    features, targets = np.nan_to_num(features), np.nan_to_num(targets)
    weights, count = complete * 1.0, np.maximum(complete.sum(axis=-1), 1)[:, None]
    ridge = np.diag(_PENALTIES) * count[..., None]
    transposed = np.ascontiguousarray(features.swapaxes(1, 2))
    for _ in range(1 + _REWEIGHTINGS):
        weighted = features * weights[:, None]
        solution = np.linalg.solve(weighted @ transposed + ridge, weighted @ targets[..., None])
        errors = np.abs(targets - (transposed @ solution)[..., 0]) * complete
        usual = 2 * total(errors)[:, None] / count + 1e-150
        weights = complete * (usual / np.maximum(errors, usual)) ** 2
    return np.where(count >= _LEAST_ROWS, solution[..., 0], np.nan)
