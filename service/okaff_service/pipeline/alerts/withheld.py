"""The trace of a reading that was left out, or of a change that was not published."""

from dataclasses import dataclass
from typing import Literal, get_args

from okaff_core import Alarm, Withheld
from okaff_core.results import Reason
from okaff_service.pipeline.alerts.events import named
from okaff_service.pipeline.alerts.summary import Context, summarise_undated
from okaff_service.pipeline.rows import Position
from okaff_service.pipeline.state import Names
from okaff_service.pipeline.transforms import Role
from okaff_service.setting_types import Filter

Why = Literal[Reason, Filter]
WHYS: tuple[Why, ...] = get_args(Why)


@dataclass(frozen=True, slots=True)
class Trace:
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
        # A trace does not know whether a recovery's figures still hold, so it quotes none.
        context = Context(finding.phase, finding.test, patterned=True)
        return summarise_undated(change, finding.change_index, context)
