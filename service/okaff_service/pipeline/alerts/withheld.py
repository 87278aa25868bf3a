"""A reading that was left out, or a change that was not published, with the reason."""

from dataclasses import dataclass
from typing import Literal, get_args

from okaff_core import Alarm, Withheld
from okaff_core.results import Reason
from okaff_service.channel_roles import Role
from okaff_service.pipeline.alerts.events import named
from okaff_service.pipeline.alerts.summary import Context, summarise_undated
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.rows import Position
from okaff_service.setting_types import Filter

Why = Literal[Reason, Filter]
WHYS: tuple[Why, ...] = get_args(Why)


@dataclass(frozen=True, slots=True)
class WithheldFinding:
    position: Position
    offset: int
    why: Why
    finding: Alarm | Withheld
    names: Names
    roles: tuple[Role, ...] = ()

    def in_words(self) -> str:
        finding = self.finding
        if not finding.channels:
            return f"reading {finding.index}"
        change = named(finding.channels[0], self.names, self.roles)
        if isinstance(finding, Withheld):
            return summarise_undated(change, finding.index, Context(test=finding.test))
        # It is not known here whether a recovery's figures still hold, so none are quoted.
        context = Context(finding.phase, finding.test, patterned=True)
        return summarise_undated(change, finding.change_index, context)
