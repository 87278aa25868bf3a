"""Readings a second of streams in groups, beside the same streams with no group."""

import time
from contextlib import ExitStack

from benchmarks.pipeline.figures import Round
from benchmarks.pipeline.plan import Plan, say
from benchmarks.rig.kafka import Feed
from benchmarks.rig.load import Sensors
from benchmarks.rig.workers import Served
from benchmarks.tables import print_table, ratios, spread

STREAMS, MEMBERS = 2_000, 20
_AGE_READINGS = 250
_READINGS_A_ROUND = 250
# The last readings wait for the inputs to be seen to have ended, which is no work.
_TIMED_SHARE = 0.8


def run(plan: Plan) -> None:
    tables = plan.broker.folder / "groups.toml"
    tables.write_text('[[groups]]\nmatch = "site-{site}/*"\n', encoding="utf-8")
    rounds: dict[str, list[Round]] = {"no group": [], f"groups of {MEMBERS}": []}
    with ExitStack() as stack:
        contenders = []
        for number, flags in enumerate([(), ("--config", str(tables))]):
            settings = plan.broker.settings(f"grouped-{number}")
            served = stack.enter_context(Served(settings, flags=flags))
            served.resume(plan.cores.measured)
            served.wait_until(served.is_ready)
            served.pause()
            contenders.append((served, Feed(settings), Sensors(STREAMS)))
        for number in range(plan.size.rounds + 1):
            for own, contender in zip(rounds.values(), contenders, strict=True):
                one = _round(*contender, plan, _READINGS_A_ROUND if number else _AGE_READINGS)
                own += [one] * bool(number)
            say(f"round {number} of {plan.size.rounds}")
    alone = rounds["no group"]
    print_table(
        f"Kafka to alarms on one core, {STREAMS:,} keys; median of {plan.size.rounds} rounds.",
        ["streams", "readings a second", "÷ no group", "by CPU time"],
        [
            [
                name,
                spread(round(one.rate, -2) for one in own).text(",.0f"),
                ratios((one.rate for one in own), (one.rate for one in alone)).text(".2f", "×"),
                ratios((o.cpu_us for o in alone), (o.cpu_us for o in own)).text(".2f", "×"),
            ]
            for name, own in rounds.items()
        ],
    )


def _round(served: Served, feed: Feed, sensors: Sensors, plan: Plan, readings_each: int) -> Round:
    """Timed by the readings that have reached the detector, less those of the groups' streams."""
    readings = sensors.in_turn(range(STREAMS), readings_each)
    keys = [b"site-%d/%d" % divmod(stream, MEMBERS) for stream in readings.streams.tolist()]
    messages = zip(feed.messages(readings), keys, strict=True)
    feed.produce((value, key, partition) for (value, _, partition), key in messages)
    feed.flush()

    def judged() -> float:
        metrics = served.metrics()
        members_share = STREAMS / max(sum(metrics.get("okaff_streams", ())), STREAMS)
        return metrics["okaff_readings_total"][0] * members_share

    served.resume(plan.cores.measured)
    began_at, cpu_s, before = time.monotonic(), served.cpu_s(), feed.readings - len(keys)
    while (done := judged() - before) < _TIMED_SHARE * len(keys):
        served.check_alive()
        time.sleep(0.25)
    wall_s = time.monotonic() - began_at
    # A worker forwards ahead of what it judges, so the processor time is that of the whole round.
    served.wait_until(lambda: judged() >= feed.readings - 5 * STREAMS)
    cpu_s = (served.cpu_s() - cpu_s) * done / len(keys)
    served.pause()
    return Round(round(done), wall_s, cpu_s)
