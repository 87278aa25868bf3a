"""Let alerts follow streams that move, with their labels, so that none is resolved or repeated.

The old partition lets go of such an alert without a word, and Alertmanager goes on holding it. The
new partition finds it there by the places that its streams have moved from. From then on the alert
names that partition in an annotation.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import inf

from okaff_service.outputs.alertmanager.alert import ActiveAlert
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.transfers import Transfers
from okaff_service.runtime.delivery.view import PartitionView

_LATE_S = 10.0
"""An alert that began more than so many seconds after a move is of a new stream in the old place.

The margin is for a post that was under way, and for workers' clocks that differ.
"""


class MovedAlerts:
    """One partition's moves, as of these committed transfers."""

    def __init__(self, partition: PartitionView, transfers: Transfers) -> None:
        self.transfers = transfers
        self._partition = partition
        # By a former partition and id, the stream's present id and when it left there.
        self._arrived = {
            (PartitionId(move.topic, move.partition), move.stream): (stream, move.at_ms / 1e3)
            for stream, move in (partition.moves() if transfers.received else ())
        }

    def has_left(self, alert: ActiveAlert) -> bool:
        """One that has ended stays, until its end has been passed on."""
        left_s = self.transfers.departed_ms.get(alert.stream, -inf) / 1e3
        return not alert.ended and alert.raised_s <= left_s + _LATE_S

    def claims(self, alerts: Iterable[ActiveAlert]) -> Iterator[tuple[ActiveAlert, ActiveAlert]]:
        """Those whose streams have moved here, each with what it is to be here."""
        here = self._partition
        for alert in alerts if self._arrived else ():
            stream, left_s = self._arrived.get((alert.partition, alert.stream), ("", -inf))
            is_elsewhere = (alert.partition, alert.stream) != (here.id, stream)
            if is_elsewhere and not alert.lost and alert.raised_s <= left_s + _LATE_S:
                new_id = None if stream == alert.label["stream"] else stream
                claimed = replace(alert, partition=here.id, renamed_to=new_id, raised_offset=0)
                yield (
                    alert,
                    replace(claimed, topic_id=here.topic_id, lineage_root=here.lineage_root),
                )
