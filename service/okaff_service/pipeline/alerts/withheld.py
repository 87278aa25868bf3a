"""A reading that was left out, or a change that was not published, with the reason."""

from dataclasses import dataclass
from typing import get_args

from okaff_core import Alarm, Withheld
from okaff_service.channel_roles import Role
from okaff_service.pipeline.alerts.episodes import Why
from okaff_service.pipeline.alerts.events import named
from okaff_service.pipeline.alerts.summary import summarise
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.rows import Position

WHYS: tuple[Why, ...] = get_args(Why)


@dataclass(frozen=True, slots=True)
class WithheldFinding:
    """The detector's own reason goes with a `Withheld`, and a setting's with an `Alarm`."""

    position: Position
    offset: int
    why: Why
    finding: Alarm | Withheld
    names: Names
    roles: tuple[Role, ...]

    def in_words(self) -> str:
        finding = self.finding
        if not finding.channels:
            return f"reading {finding.index}"
        change = named(finding.channels[0], self.names, self.roles)
        if isinstance(finding, Withheld):
            return summarise(change, f"reading {finding.index}", test=finding.test)
        # It is not known here whether a recovery's figures still hold, so none are quoted.
        when = f"reading {finding.change_index}"
        return summarise(
            change, when, finding.phase, finding.test, patterned=True, ended_by=finding.ended_by
        )
