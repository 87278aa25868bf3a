"""Track what one Alertmanager holds, to decide what it must be sent next. No I/O.

Alertmanager keeps alerts only in memory. If an alert arrives already resolved, receivers hear of it
only if the notification log shows that its group has fired, and a crash can lose that log's latest
entries. So an alert that Alertmanager has missed or forgotten is first sent as firing, and resolved
later.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf

from okaff_service.outputs.alertmanager.lifecycle import ActiveAlert, Labels
from okaff_service.records import PartitionId


@dataclass(frozen=True)
class PostableAlert:
    """An alert as it is posted. Alertmanager takes it as resolved once `ends_s` has passed."""

    alert: ActiveAlert
    starts_s: float
    ends_s: float
    sent_s: float = -inf

    @property
    def resolves(self) -> bool:
        return self.ends_s <= self.sent_s


class ResendSchedule:
    def __init__(self, resend_s: float, hold_s: float, settle_s: float) -> None:
        self._resend_s = resend_s
        self._hold_s = hold_s
        self._settle_s = settle_s
        self._firing: dict[Labels, PostableAlert] = {}
        # For each resolved alert, the first resolution that was accepted and the time of the
        # latest.
        self._resolved: dict[Labels, tuple[PostableAlert, float]] = {}

    def adopt(self, listed: Mapping[Labels, PostableAlert]) -> None:
        """Believe what Alertmanager has listed, whichever worker sent it."""
        self._firing = {
            labels: replace(postable, sent_s=own.sent_s)
            if (own := self._firing.get(labels))
            else postable
            for labels, postable in listed.items()
        }

    def due(
        self,
        alerts: Mapping[PartitionId, Iterable[ActiveAlert]],
        now_s: float,
        repeat: bool = False,
    ) -> list[PostableAlert]:
        """What to post now, with firing alerts first. `repeat` includes those that were just sent.

        An alert that Alertmanager lacks starts now, however old its condition. Alertmanager skips
        `group_wait` for an alert that started long ago, and might then resolve an incident whose
        other alerts their workers have yet to resend.
        """

        def is_stale(sent_s: float) -> bool:
            return repeat or not 0 <= now_s - sent_s < self._resend_s

        held_before, resolved_before = self._firing, self._resolved
        self._firing, self._resolved = {}, {}
        new_alerts, resolutions, repeats = [], [], []
        for alert in (alert for own in alerts.values() for alert in own):
            if alert.ended and (resolved := resolved_before.get(alert.labels)):
                # The resolution is repeated, since Alertmanager may restart before it has notified.
                self._resolved[alert.labels] = resolved
                if is_stale(resolved[1]):
                    resolutions.append(PostableAlert(alert, now_s, now_s, now_s))
                continue
            if held := held_before.get(alert.labels):
                self._firing[alert.labels] = held
            starts_s = min(held.starts_s, now_s) if held else now_s
            if alert.min_firing_s is not None and now_s - starts_s >= min(
                alert.min_firing_s, self._settle_s
            ):
                resolutions.append(PostableAlert(alert, starts_s, now_s, now_s))
            elif held is None:
                new_alerts.append(PostableAlert(alert, starts_s, now_s + self._hold_s, now_s))
            elif alert != held.alert or is_stale(held.sent_s):
                repeats.append(PostableAlert(alert, starts_s, now_s + self._hold_s, now_s))
        return new_alerts + repeats + resolutions

    def sent(self, postables: Iterable[PostableAlert]) -> None:
        for postable in postables:
            labels = postable.alert.labels
            if postable.resolves:
                self._firing.pop(labels, None)
                first, _ = self._resolved.get(labels, (postable, 0))
                self._resolved[labels] = first, postable.sent_s
            else:
                self._firing[labels] = postable

    def failed(self, postables: Iterable[PostableAlert]) -> None:
        """Alertmanager may be restarting, and will then hold none of these."""
        for postable in postables:
            self._firing.pop(postable.alert.labels, None)

    def settled(self) -> list[ActiveAlert]:
        """The alerts whose resolution it has had time to pass on, and that need no more repeats."""
        resolved = self._resolved.values()
        return [
            first.alert for first, last_s in resolved if last_s - first.sent_s >= self._settle_s
        ]
