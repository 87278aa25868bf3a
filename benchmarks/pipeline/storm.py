"""What an alarm costs, from Kafka to Kafka, when many streams step together."""

from statistics import median

from benchmarks.pipeline.fleet import Load
from benchmarks.pipeline.plan import Plan
from benchmarks.rig.kafka import AlarmReader
from benchmarks.tables import print_table, ratios

STREAMS = 2_000
QUIET_READINGS, STEPPED_READINGS = 200, 40


def run(plan: Plan) -> None:
    """Each round has streams of its own. All that it takes beyond quiet readings is the alarms'."""
    quiet_us, alarm_us, counts = [], [], []
    with plan.own_fleet(Load("uniform", STREAMS * plan.size.rounds)) as fleet:
        for first in range(0, fleet.streams, STREAMS):
            streams = range(first, first + STREAMS)
            quiet = fleet.read(fleet.sensors.in_turn(streams, QUIET_READINGS))
            earlier = len(AlarmReader(fleet.contender.settings).read_to_end())
            fleet.sensors.step_together(streams)
            stormy = fleet.read(fleet.sensors.in_turn(streams, STEPPED_READINGS))
            count = len(AlarmReader(fleet.contender.settings).read_to_end()) - earlier
            if count < STREAMS / 2:
                raise RuntimeError(f"{STREAMS:,} steps raised only {count:,} alarms")
            quiet_us.append(quiet.cpu_us)
            alarm_us.append((stormy.cpu_us - quiet.cpu_us) * stormy.readings / count)
            counts.append(count)
        fleet.check()
    costs = (f"{median(us):,.1f} µs" for us in (quiet_us, alarm_us))
    print_table(
        f"Processor time when {STREAMS:,} streams step together; median of {len(counts)} rounds.",
        ["alarms", "a quiet reading", "an alarm", "ratio"],
        [[f"{median(counts):,.0f}", *costs, ratios(alarm_us, quiet_us).text(",.0f", "×")]],
    )
