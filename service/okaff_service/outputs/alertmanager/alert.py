"""The record of one alert. It is firing, *lost* with the state that raised it, or ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

from okaff_service.records import PartitionId

Labels = tuple[tuple[str, str], ...]
"""An alert's identity, sorted by name. No value is empty, since Alertmanager would drop it."""


class Condition(NamedTuple):
    """What an alert is about, whatever its labels. A stream may have one of each type."""

    type: Literal["change", "silent stream", "silent channels"]
    # A silence has its stream's id. A change has its episode's, which a renamed stream keeps.
    id: str


@dataclass(frozen=True)
class ActiveAlert:
    """An alert, from when it is raised until every receiver has had time to hear of its end.

    Two are equal if Alertmanager would be sent the same for both.
    """

    partition: PartitionId  # whose owner repeats and ends it, which the labels need not name
    labels: Labels
    annotations: Mapping[str, str]
    generator_url: str
    # The first and last second since 1970 in which its condition may have begun.
    onset: tuple[int, int] | None = None
    # These identify the state that last showed its condition. They are empty if the alert was taken
    # over from an earlier release.
    topic_id: str = ""
    lineage_root: str = ""
    # That state is lost, so nothing can tell whether the condition still holds.
    lost: bool = False
    # Its sensor has been heard from since the state was lost, perhaps by another worker.
    sent_again: bool = False
    # The id that its stream has there, if a move has changed it since the alert was raised.
    renamed_to: str | None = None

    raised_s: float = field(default=0.0, compare=False)
    # A state that has not read up to this offset has yet to see the condition begin.
    raised_offset: int = field(default=0, compare=False)
    # The channels that were silent when it was raised. A further one raises a further alert.
    raised_channels: frozenset[str] = field(default=frozenset(), compare=False)
    # False if it was taken over and this worker's state has not shown it yet. Another worker may
    # have resolved such an alert already.
    confirmed: bool = field(default=False, compare=False)
    # None while its condition holds. After that, an Alertmanager must have had it firing for so
    # many seconds before it is resolved, so that one which was down meanwhile still notifies.
    min_firing_s: float | None = field(default=None, compare=False)

    @cached_property
    def label(self) -> Mapping[str, str]:
        return dict(self.labels)

    @cached_property
    def condition(self) -> Condition:
        if self.label["kind"] != "silent":
            return Condition("change", self.annotations.get("episode", self.stream))
        return Condition("silent channels" if self.channels else "silent stream", self.stream)

    @property
    def stream(self) -> str:
        return self.label["stream"] if self.renamed_to is None else self.renamed_to

    @property
    def channels(self) -> frozenset[str]:
        return frozenset(filter(None, self.annotations.get("channels", "").split(", ")))

    @property
    def ended(self) -> bool:
        return self.min_firing_s is not None

    def end(self, now_s: float, lasted_s: float = 0.0) -> Self:
        """`lasted_s` is how long the condition really held, even if a backlog was read faster."""
        min_firing_s = max(now_s - self.raised_s, lasted_s) if self.confirmed else 0.0
        return replace(self, min_firing_s=min_firing_s)
