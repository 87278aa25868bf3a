"""What a light load takes of a core, and how long its alarms then take."""

from benchmarks.pipeline.figures import percentile
from benchmarks.pipeline.fleet import EVEN
from benchmarks.pipeline.pacing import pace
from benchmarks.pipeline.plan import MANY_PARTITIONS, USUAL_PARTITIONS, Plan
from benchmarks.rig.kafka import AlarmReader
from benchmarks.tables import Row, print_table

RATE = 1_000
# Among these few, a stream that changes sends enough readings in the time to raise its alarm.
_BUSY_STREAMS = 1_000
_CHANGE_EVERY = 500


def run(plan: Plan) -> None:
    print_table(
        f"At {RATE:,} readings a second, from {_BUSY_STREAMS:,} of {EVEN.streams:,} streams.",
        ["partitions", "core used", "alarms", "median delay", "worst"],
        [_row(plan, partitions) for partitions in (USUAL_PARTITIONS, MANY_PARTITIONS)],
    )


def _row(plan: Plan, partitions: int) -> Row:
    fleet, count = plan.fleet(EVEN, partitions), round(RATE * plan.size.watch_s)
    readings = fleet.sensors.at_random(count, "uniform", _CHANGE_EVERY, _BUSY_STREAMS)
    alarms = AlarmReader(fleet.contender.settings)
    alarms.read_to_end()
    fleet.resume()
    paced = pace(fleet, readings, RATE, alarms)
    fleet.contender.pause()
    if not paced.latencies_s:
        raise RuntimeError(f"{len(readings.changed_rows)} changes raised no alarm")
    delays = (f"{1e3 * percentile(paced.latencies_s, percent):,.0f} ms" for percent in (50, 100))
    return [str(partitions), f"{paced.core_used:.0%}", str(len(paced.latencies_s)), *delays]
