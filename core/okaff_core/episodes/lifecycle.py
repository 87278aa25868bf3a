"""Opens, worsens and ends a stream's episode, which lasts while any of its channels has a fault.

| from | when | alarm |
|---|---|---|
| closed | a channel has a new fault | `opened` |
| open | a channel has a new or worse fault | `worsened` |
| open | the last channel has recovered | `recovered`, ended by `recovery` |
| open | it has lasted `accept_after_s`, and is neither critical nor stuck | `recovered`, by `age` |
| open | the bank is told to end it | `recovered`, by what it is told |
"""

import math
from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, any_of
from okaff_core.baseline.baseline import Baseline
from okaff_core.detectors.candidate import STUCK, Candidate
from okaff_core.engine.rule import Finding
from okaff_core.episodes.faults import Faults
from okaff_core.explain import MAJOR_SIZE, severity_of
from okaff_core.results import KINDS, SEVERITIES, ChannelChange, EndedBy, Episode, Phase
from okaff_core.state.history import History
from okaff_core.state.stage import Stage, StateColumn

CLOSED = -1
_MINOR_WAIT = 128
"""The readings between a worsening and the next minor one. Each worsening doubles it."""
_MAJOR_WAIT = 64
"""A major one waits for so many at most, so that a fault which spreads is told in a few alarms."""
_FIRST_START = 1_024
"""Within so many first readings, the first move of a channel may be a machine's first start. It has
no variation to be measured by, and is not critical."""


class Episodes(Stage):
    prefix = "episode_"
    index = StateColumn(dtype=np.int64, initial=CLOSED)
    """That of the alarm that opened it."""
    time = StateColumn(initial=np.nan)
    kind = StateColumn(dtype=np.int8)
    severity = StateColumn(dtype=np.int8)
    worsenings = StateColumn(dtype=np.int32)
    occurrences = StateColumn(len(KINDS), dtype=np.int32)
    told = StateColumn(dtype=np.int64, initial=-1)
    """The recorded readings at the latest alarm."""
    lasted = StateColumn()
    """As a share of the time after which it is accepted."""

    @property
    def is_open(self) -> Flags:
        flags: Flags = self.index != CLOSED
        return flags

    @property
    def waited(self) -> Floats:
        """The readings since the latest alarm. No reading raises two."""
        readings: Floats = self.table["recorded"][self.slots] - self.told
        return readings

    def tell(
        self, faults: Faults, news: Flags, baseline: Baseline, step_s: Floats
    ) -> list[Finding]:
        """Open or worsen the episode of each stream whose `news` is due."""
        major = any_of(news & ((faults.size >= MAJOR_SIZE) | (faults.kind == STUCK)))
        most = np.where(major, np.minimum(_MAJOR_WAIT, 3 * 3_600 / np.maximum(step_s, 1)), np.inf)
        wait = np.minimum(_MINOR_WAIT * (2.0 ** np.minimum(self.worsenings, 20) - 1), most)
        due = any_of(news) & (self.waited > wait * self.is_open)
        alarms = []
        for row, finding in _findings(faults.candidate(news & due[:, None]), baseline):
            phase: Phase = "worsened" if self.index[row] != CLOSED else "opened"
            if phase == "opened":
                self._open(row, finding)
            else:
                self.worsenings[row] += 1
            if sure := tuple(c for c in finding.channels if not faults.doubtful[row, c.index]):
                self.severity[row] = max(self.severity[row], self._severity(row, sure))
            alarms.append(self._alarm(row, finding, phase))
        faults.untold &= ~(news & due[:, None])
        return alarms

    def end(self, found: Candidate, baseline: Baseline, ended_by: EndedBy) -> list[Finding]:
        """End the open episodes of the streams in which a channel is named."""
        alarms = []
        for row, finding in _findings(found.naming(self.is_open[:, None]), baseline):
            alarms.append(self._alarm(row, replace(finding, ended_by=ended_by), "recovered"))
            self.index[row] = CLOSED
        return alarms

    def age(self, share: Floats) -> Flags:
        """Let a share of `accept_after_s` pass. Returns the streams whose episode is now normal."""
        self.lasted += share * self.is_open
        below_critical = self.severity < SEVERITIES.index("critical")
        flags: Flags = self.is_open & (self.lasted >= 1) & below_critical & (self.waited > 0)
        return flags

    def view(self, faults: Faults, baseline: Baseline) -> Episode | None:
        """Of the stage's one stream."""
        if not self.is_open[0]:
            return None
        ((_, found),) = _findings(faults.candidate(faults.away), baseline)
        time, kind = float(self.time[0]), int(self.kind[0])
        return Episode(
            index=int(self.index[0]),
            time=None if math.isnan(time) else time,
            kind=KINDS[kind],
            occurrence=int(self.occurrences[0, kind]),
            severity=SEVERITIES[self.severity[0]],
            channels=found.channels,
        )

    def _severity(self, row: int, changes: tuple[ChannelChange, ...]) -> int:
        severity = SEVERITIES.index(severity_of(changes))
        is_new = self.table["recorded"][self.slots[row]] < _FIRST_START
        if is_new and not any(change.before.spread for change in changes):
            return min(severity, SEVERITIES.index("major"))
        return severity

    def _open(self, row: int, finding: Finding) -> None:
        index, time = History(self.table).index_and_time(finding.slot, 0)
        self.index[row], self.time[row] = index, math.nan if time is None else time
        self.kind[row] = KINDS.index(finding.channels[0].kind)
        self.occurrences[row, self.kind[row]] += 1
        self.severity[row] = self.worsenings[row] = self.lasted[row] = 0

    def _alarm(self, row: int, finding: Finding, phase: Phase) -> Finding:
        self.told[row] = self.table["recorded"][finding.slot]
        return replace(
            finding,
            severity=SEVERITIES[self.severity[row]],
            phase=phase,
            occurrence=int(self.occurrences[row, self.kind[row]]),
            episode_index=int(self.index[row]),
        )


def _findings(found: Candidate, baseline: Baseline) -> list[tuple[int, Finding]]:
    """For each stream in which a channel is named, its row and its finding."""
    if not (streams := any_of(found.named)).any():
        return []
    relations = baseline.relations
    sources = (
        (relations.predictors[streams], relations.peers[streams]) if baseline.has_views else ()
    )
    findings = found.only(streams).findings(*sources)
    return list(zip(streams.nonzero()[0].tolist(), findings, strict=True))
