"""Opens, worsens and closes a stream's episode, which lasts while any channel is not normal."""

import math
from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, any_of
from okaff_core.baseline.robust_summary import ratio
from okaff_core.calibrated import tuning
from okaff_core.detectors.candidate import LEVEL_DOWN, STUCK, Candidate
from okaff_core.engine.rule import Finding
from okaff_core.episodes.excursions import Excursions
from okaff_core.results import KINDS, SEVERITIES, Episode, Phase
from okaff_core.state.history import History
from okaff_core.state.stage import Stage, StateColumn

_CLOSED = -1


class Episodes(Stage):
    prefix = "episode_"
    index = StateColumn(dtype=np.int64, initial=_CLOSED)
    """That of the alarm that opened it."""
    time = StateColumn(initial=np.nan)
    kind = StateColumn(dtype=np.int8)
    severity = StateColumn(dtype=np.int8)
    size = StateColumn(dtype=np.float32)
    """The largest that has been told."""
    worsenings = StateColumn(dtype=np.int32)
    occurrences = StateColumn(len(KINDS), dtype=np.int32)
    told = StateColumn(dtype=np.int64, initial=-1)
    """The recorded readings at the latest alarm."""
    lasted = StateColumn()
    """As a share of the time after which it is accepted."""
    seconds = StateColumn(initial=np.nan)
    counted = StateColumn(dtype=np.int64)
    """The time, and the recorded readings, up to which that has been counted."""

    @property
    def is_open(self) -> Flags:
        flags: Flags = self.index != _CLOSED
        return flags

    @property
    def is_free(self) -> Flags:
        """Whether the latest reading has raised no alarm yet."""
        flags: Flags = self.told != self.table["recorded"][self.slots]
        return flags

    def news(self, found: Candidate, excursions: Excursions, sure: Flags, steps: Flags) -> Flags:
        """The channels that are worth an alarm. Each worsening asks more of the next.

        A `sure` finding is of a prompt test in plain noise. Each of `steps` is an event of its own.
        """
        repeats = np.minimum(self.worsenings, 20)[:, None]
        waited = (self.table["recorded"][self.slots] - self.told)[:, None]
        # The first figures of a change are taken while it is still growing.
        settled = waited >= tuning.BACKOFF // 2
        factor = np.where(excursions.scheduled, tuning.FARTHER_ON_SCHEDULE, tuning.FARTHER) ** (
            1 + repeats
        )
        stepped = steps & (found.length[:, None] <= waited) & (found.kind <= LEVEL_DOWN)
        farther = settled & (found.distance >= factor * excursions.distance)
        # A pattern's tests measure different things, so one must also be that far past its limit.
        farther &= ~excursions.scheduled | (found.rank >= factor)
        farther |= stepped & (found.distance > excursions.distance + tuning.SLIGHT * found.usual)

        noise = np.maximum(found.usual, 1.5 * found.after[:, 1] * (found.kind <= LEVEL_DOWN))
        clear = (found.distance >= 2 * noise) | (found.after[:, 1] < found.usual / 4)
        other_way = ~excursions.has_been(found.kind) & np.where(
            excursions.scheduled, found.kind == STUCK, clear
        )
        largest = settled & (found.size >= factor * self.size[:, None])
        due = largest | (waited >= tuning.BACKOFF * 2.0**repeats) | (sure & (repeats == 0))
        worse = np.where(excursions.away, farther | (other_way & due), due)
        flags: Flags = found.named & self.is_free[:, None] & (worse | ~self.is_open[:, None])
        return flags

    def tell(self, found: Candidate) -> list[Finding]:
        """Open or worsen the episode of each stream in which a channel is named."""
        streams, alarms = any_of(found.named), []
        for row, finding in zip(
            streams.nonzero()[0].tolist(), found.only(streams).findings(), strict=True
        ):
            phase: Phase = "worsened" if self.index[row] != _CLOSED else "opened"
            if phase == "opened":
                self._open(row, finding)
            else:
                self.worsenings[row] += 1
            self.severity[row] = max(self.severity[row], SEVERITIES.index(finding.severity))
            self.size[row] = max(self.size[row], *(change.size for change in finding.channels))
            alarms.append(self._alarm(row, finding, phase))
        return alarms

    def close(self, way_back: Candidate) -> list[Finding]:
        """The streams in which a channel is named have recovered."""
        streams = any_of(way_back.named)
        findings = zip(
            streams.nonzero()[0].tolist(), way_back.only(streams).findings(), strict=True
        )
        alarms = [self._alarm(row, finding, "recovered") for row, finding in findings]
        self.end(streams)
        return alarms

    def end(self, streams: Flags) -> None:
        self.index[streams] = _CLOSED

    def age(self, seconds: Floats, ageing: Flags, accept_after_s: float) -> Flags:
        """Let time pass for the `ageing`. Returns the streams whose episode is now normal."""
        passed = np.fmax(seconds - self.seconds, 0) / accept_after_s
        now = self.table["recorded"][self.slots]
        passed = np.where(np.isnan(seconds), (now - self.counted) / tuning.ACCEPT_READINGS, passed)
        self.lasted += passed * ageing
        self.seconds, self.counted = seconds, now
        flags: Flags = self.is_open & (self.lasted >= 1)
        return flags

    def readings_left(self, step_s: Floats, accept_after_s: float) -> Floats:
        """Until an open episode is accepted, at this pace."""
        whole = np.where(
            np.isnan(step_s), tuning.ACCEPT_READINGS, ratio(np.array(accept_after_s), step_s)
        )
        uncounted = self.table["recorded"][self.slots] - self.counted
        return np.where(self.is_open, (1 - self.lasted) * whole - uncounted, np.inf)

    def view(self) -> Episode | None:
        """Of the stage's one stream."""
        if not self.is_open[0]:
            return None
        excursions = Excursions(self.table, self.slots)
        (found,) = excursions.as_candidate(
            "", excursions.away, *[np.ones_like(excursions.kind)] * 3
        ).findings()
        time, kind = float(self.time[0]), int(self.kind[0])
        return Episode(
            index=int(self.index[0]),
            time=None if math.isnan(time) else time,
            kind=KINDS[kind],
            occurrence=int(self.occurrences[0, kind]),
            severity=SEVERITIES[self.severity[0]],
            channels=found.channels,
        )

    def _open(self, row: int, finding: Finding) -> None:
        index, time = History(self.table).index_and_time(finding.slot, 0)
        self.index[row], self.time[row] = index, math.nan if time is None else time
        self.kind[row] = KINDS.index(finding.channels[0].kind)
        self.occurrences[row, self.kind[row]] += 1
        self.severity[row] = self.size[row] = self.worsenings[row] = self.lasted[row] = 0
        self.seconds[row], self.counted[row] = math.nan, self.table["recorded"][finding.slot]

    def _alarm(self, row: int, finding: Finding, phase: Phase) -> Finding:
        self.told[row] = self.table["recorded"][finding.slot]
        return replace(
            finding,
            severity=SEVERITIES[self.severity[row]],
            phase=phase,
            occurrence=int(self.occurrences[row, self.kind[row]]),
            episode_index=int(self.index[row]),
        )
