"""Other detectors. Each takes readings (steps, channels), and gives the rows at which it alarms."""

from collections.abc import Callable, Sequence

import numpy as np
import okaff
from river import base, drift

from benchmarks.quality.series import DAY, Alarms, Method, Series
from okaff_core.arrays import Floats

Peer = Callable[[Floats], list[int]]

_BAND_MARGIN = 0.25
_BAND_ROWS = 100
_BAND_S = 14 * DAY


def authors(readings: Floats) -> list[int]:
    """With the package's defaults. Raises ValueError on a flat burn-in."""
    counted_from_one = okaff.detect_multiple_changes(readings).get("detected_change_point", [])
    return [int(place) - 1 for place in counted_from_one]


def authors_dithered(readings: Floats) -> list[int]:
    """With noise far below any sensor's resolution, so that no burn-in is flat."""
    noise = np.random.default_rng(0).standard_normal(readings.shape)
    return authors(readings + noise * 1e-9 * (1 + np.abs(readings)))


def _river(make: Callable[[], base.DriftDetector]) -> Peer:
    """One detector a channel, with its defaults, on values scaled by the first 50."""

    def detect(readings: Floats) -> list[int]:
        scaled = (readings - readings[:50].mean(axis=0)) / np.where(
            np.ptp(readings[:50], axis=0) > 0, readings[:50].std(axis=0), 1
        )
        found = set()
        for channel in scaled.T.tolist():
            detector = make()
            for index, value in enumerate(channel):
                detector.update(value)
                if detector.drift_detected:
                    found.add(index)
        return sorted(found)

    return detect


adwin, page_hinkley = _river(drift.ADWIN), _river(drift.PageHinkley)


def on_series(peer: Peer) -> Method:
    return lambda series: [Alarms.at(one.times[peer(_filled(one.values))]) for one in series]


def static_band(series: Sequence[Series]) -> list[Alarms]:
    """Pages each time that the readings leave the widened range of a first stretch."""
    return [_band_exits(times, _filled(values)) for times, values in series]


def fixed_regression(series: Sequence[Series]) -> list[Alarms]:
    """The same band, on what is left of each channel by a least-squares fit to all the others."""
    alarms = []
    for times, values in series:
        readings, learned = _filled(values), _learned_rows(times)
        centred = readings - readings[:learned].mean(axis=0)
        residuals = np.empty_like(centred)
        for channel, own in enumerate(centred.T):
            others = np.delete(centred, channel, axis=1)
            weights = np.linalg.lstsq(others[:learned], own[:learned])[0]
            residuals[:, channel] = own - others @ weights
        alarms.append(_band_exits(times, residuals))
    return alarms


def _learned_rows(times: Floats) -> int:
    is_long = times[-1] - times[0] > 2 * _BAND_S
    return int(np.searchsorted(times, times[0] + _BAND_S)) if is_long else _BAND_ROWS


def _band_exits(times: Floats, readings: Floats) -> Alarms:
    """An exit names the channel that is farthest out for its range, and a return is a recovery."""
    learned = readings[: _learned_rows(times)]
    low, high = learned.min(axis=0), learned.max(axis=0)
    margin = _BAND_MARGIN * (high - low)
    excess = np.maximum(low - margin - readings, readings - (high + margin))
    moves = np.diff((excess > 0).any(axis=1).astype(int), prepend=0)
    exits = moves > 0
    farthest = (excess[exits] / np.maximum(margin, 1e-100)).argmax(axis=1)
    return Alarms(times[exits], farthest, times[exits], times[moves < 0])


def _filled(values: Floats) -> Floats:
    """The peers take no absent values, so the last one is held, or the first brought forward."""
    present = ~np.isnan(values)
    rows = np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(values, np.maximum.accumulate(rows), axis=0))
