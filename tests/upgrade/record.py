"""Record what this version leaves behind: `python -m tests.upgrade.record`.

Run it once for each version of the format, with the code that is released. It writes only a folder
that is not there yet. The tests read what it wrote, and never the sensors below.

Every fault here is plain to any sound rule, and is repaired before the records end. A stream is
named for what is true of it when the checkpoint is saved.
"""

import gzip
import json
import logging
import sys
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from tests.golden import sensors as shapes
from tests.golden.corpus import channels, fleet, step, steps
from tests.golden.sensors import DAY, HOUR, as_history, in_order, ms, one_metric, records_of, sensor
from tests.support.old_checkpoints import FOLDER
from tests.support.product import FORMAT_VERSION, Service
from tests.upgrade.recordings import SEQUEL, feed

# But for the calendar's, sensors send so many readings, this far apart, and are saved at this row.
COUNT, STEP_S, SAVED_ROW = 900, 10, 600
SAVED_S = SAVED_ROW * STEP_S
HEALTHY, OPEN, LATER = step(0, 0), step(15, 500, 680), step(15, 700, 780)


class Case(NamedTuple):
    sensors: list
    settings: dict
    saved_s: float = SAVED_S
    # Until this time, messages are read as plain JSON, which is how the first release read them.
    plain_until_s: float = 0


def usual(key, signal, first=0, **options):
    """The signal's rows count from `first`."""
    return sensor(key, COUNT - first, signal, STEP_S, first * STEP_S, **options)


def off(first, end=np.inf, signal=HEALTHY):
    return lambda s: s.absent(signal(s), first, end)


def episodes():
    signals = {
        "healthy": HEALTHY,
        "fails-later": LATER,
        "open": OPEN,
        "open-worsened": steps((-12, 350, 700), (-40, 500, 700)),
        "open-worsens-later": steps((12, 500, 780), (40, 660, 780)),
        "open-stuck": lambda s: s.stuck(HEALTHY(s), 500, 680),
        "open-noisy": lambda s: 50 + s.noise() * (1 + 14 * s.during(500, 650)),
        "open-second-time": steps((15, 250, 290), (15, 560, 680)),
        "open-one-of-three": channels(a=HEALTHY, b=OPEN, c=HEALTHY),
        "open-cycle": lambda s: s.noise() + 60 * (s.duty(16, 24) | s.during(440, 680)),
        "healthy-cycle": lambda s: s.noise() + 60 * s.duty(16, 24),
        "recovered": step(15, 300, 400),
        "pending-duration/lasts": step(15, 580, 780),
        "pending-duration/ends": step(15, 580, 610),
        "pending-change/grows": steps((10, 500, 780), (40, 660, 780)),
        "pending-change/ends": step(10, 500, 680),
        "own-detector": OPEN,
    }
    sensors = [
        *fleet(COUNT, signals, step_s=STEP_S),
        usual("warming", step(15, 220, 260), first=580),
        as_history(usual("pending-backfill", step(15, 500, 750)), SAVED_S + 200),
    ]
    tables = [
        {"match": "pending-duration/*", "min_duration_s": 900},
        {"match": "pending-change/*", "min_change": 25},
        {"match": "own-detector", "arl": 1e6, "burn_in": 30, "features": 8},
    ]
    return Case(sensors, {"streams": tables})


def silence():
    signals = {
        "healthy": HEALTHY,
        "healthy-too": HEALTHY,
        "silent": off(540, 640),
        "silent-and-open": off(540, 640, step(15, 450, 750)),
        "evicted": off(100, 700),
        "dead-channel": channels(a=HEALTHY, b=off(450, 700)),
        "silent-later": off(605, 680),
        "never-missed": off(540, 640),
    }
    tables = [{"match": "never-missed", "silent_after_s": 0}]
    settings = {"publish_silence": True, "evict_after_s": 1_500, "streams": tables}
    return Case(fleet(COUNT, signals, step_s=STEP_S), settings)


def defaults():
    """No setting at all, so silence is listed and not published."""
    signals = {
        "healthy": HEALTHY,
        "open": OPEN,
        "silent": off(400, 700),
        "dead-channel": channels(a=HEALTHY, b=off(450, 700)),
    }
    return Case(fleet(COUNT, signals, step_s=STEP_S), {})


def total(rate):
    return lambda s: 5_000 + np.cumsum(rate(s))


def roles():
    def vane(turn):
        return channels(wind=lambda s: (3 * s.noise() + turn(s)) % 360)

    def mode(first, end):
        """FAULT is the third name to come, and the second after the checkpoint."""
        return lambda s: np.where(s.during(first, end), "FAULT", np.where(s.rows, "RUN", "START"))

    signals = {
        "named-counter": channels(water=total(LATER)),
        "named-counter-open": channels(water=total(OPEN)),
        "guessed-counter": channels(energy_total=total(LATER), volts=HEALTHY),
        "guessed-counter-open": channels(gas=total(OPEN)),
        "angle": vane(lambda s: 60 * s.during(700, 780)),
        "angle-open": vane(lambda s: -60 * s.during(500, 680)),
        "state": channels(mode=mode(700, 780)),
        "state-open": channels(mode=mode(500, 680)),
        "boolean": channels(running=lambda s: s.duty(16, 24)),
    }
    # Neither its readings before the checkpoint nor those after it are enough for a guess.
    half_known = sensor("being-guessed", 27, channels(kwh=total(HEALTHY)), 250, SAVED_S - 3_700)
    settings = {"counters": ["water"], "angles": ["wind"], "states": ["mode"]}
    return Case([*fleet(COUNT, signals, step_s=STEP_S), half_known], settings)


def names():
    def metric(key, name, signal, first=100):
        return usual(key, signal, first, shape=one_metric(name))

    def dated_items(time_ms, fields):
        return {"tags": [{"name": n, "value": v, "ts": time_ms} for n, v in fields.items()]}

    # These are for sensors that begin at row 100, once shapes are known.
    is_open, later = step(15, 400, 580), step(15, 600, 680)
    pair, open_pair = channels(temp=LATER, rpm=HEALTHY), channels(temp=OPEN, rpm=HEALTHY)
    late_pair = channels(temp=is_open, rpm=HEALTHY)
    sensors = [
        metric("one", "temp", later),
        metric("one-open", "temp", is_open),
        metric("one-pending", "temp", step(15, 480, 680)),
        metric("one-silent", "temp", off(440, 540)),
        metric("one-evicted", "temp", off(60, 600)),
        metric("one-counter", "energy", total(later)),
        metric("one-with-battery", "temp", channels(flow=is_open, battery=HEALTHY)),
        metric("one-on-trial", "temp", HEALTHY, first=580),
        metric("one-split", "temp", is_open),
        metric("two", "temp", is_open),
        metric("two", "rpm", later),
        metric("second-came-late", "temp", is_open),
        metric("second-came-late", "rpm", step(15, 500, 580), first=200),
        metric("second-comes-later", "temp", HEALTHY),
        metric("second-comes-later", "rpm", HEALTHY, first=700),
        usual("plain-list", pair, shape=shapes.named_list),
        usual("plain-list-open", open_pair, shape=shapes.named_list),
        usual("plain-dated-items", pair, shape=dated_items),
        usual("plain-scrape-open", channels(load=OPEN), shape=shapes.prometheus),
        usual("list", late_pair, 100, shape=shapes.named_list),
        usual("kepware", late_pair, 100, shape=shapes.kepware),
        usual("senml", channels(temp=later), 100, shape=shapes.senml),
        usual("opc-ua", channels(oil=later), 100, shape=shapes.opc_ua),
    ]
    tables = [
        {"match": "one-split", "split_channels": True},
        {"match": "one-pending*", "min_duration_s": 900},
    ]
    settings = {"publish_silence": True, "evict_after_s": 1_500, "streams": tables}
    return Case(sensors, settings, plain_until_s=100 * STEP_S)


def calendar():
    """It is saved at noon on a Tuesday. Each fault stays within the stream's usual range."""

    def room(s, is_faulty=False):
        return 20 + 5 * np.where(is_faulty, -1, 1) * s.daily() + 0.3 * s.noise()

    def load(s, is_closed=False):
        return 10 + 30 * (s.office() & ~np.asarray(is_closed)) + s.noise()

    signals = {
        "daily": room,
        "daily-fails-later": lambda s: room(s, s.on_days(30.25, 30.75)),
        "daily-open": lambda s: room(s, s.on_days(29.25, 29.75)),
        "weekly": load,
        "weekly-fails-later": lambda s: load(s, s.on_days(30, 31)),
        "weekly-open": lambda s: load(s, s.on_days(29, 30)),
    }
    return Case(fleet(40 * 48, signals, step_s=HOUR / 2), {}, saved_s=29.7 * DAY)


CASES = (episodes, silence, defaults, roles, names, calendar)


def record(case):
    """Returns the checkpoint's name and bytes, and the sequel."""
    messages = in_order(case.sensors)
    records, sent_s = records_of(messages), [message.sent_s for message in messages]
    known, saved = (bisect_left(sent_s, at_s) for at_s in (case.plain_until_s, case.saved_s))
    midway = saved + (len(records) - saved) // 4

    def started():
        as_plain = {"message_format": "json"} if known else {}
        service = Service(case.settings | as_plain, ms(0))
        if known:
            feed(service, records[:known])
            service.reload(case.settings)
        feed(service, records[known:saved])
        return service

    # The sequel is that of a worker which never stopped, so a fault in loading cannot shape it.
    stopped, unbroken = started(), started()
    sequel = {"settings": case.settings, "now_ms": records[saved - 1][1], "saved": _shown(stopped)}
    file_name, checkpoint = stopped.stop()
    sequel["saved"]["offset"], sequel["saved"]["metadata"] = stopped.committed()
    for part, first, end in (("midway", saved, midway), ("ended", midway, len(records))):
        feed(unbroken, records[first:end])
        sequel[part] = _shown(unbroken)
    sequel["events"] = [event for event in unbroken.events if event["source"]["offset"] >= saved]
    sequel["records"] = [
        [offset, timestamp_ms, key.decode(), value.decode(), learn_only]
        for offset, timestamp_ms, key, value, learn_only in records[saved:]
    ]
    return file_name, checkpoint, sequel


def _shown(service):
    offset, metadata = service.committed()
    shown = {"streams": service.streams(), "episodes": service.episodes()}
    return {"offset": offset, "metadata": metadata, **shown}


def main(root=FOLDER):
    folder = root / f"format-{FORMAT_VERSION}"
    if folder.exists():
        sys.exit(f"{folder} exists. What a release has written is never recorded again.")
    for make in CASES:
        file_name, checkpoint, sequel = record(make())
        own = folder / make.__name__
        own.mkdir(parents=True)
        (own / file_name).write_bytes(checkpoint)
        (own / SEQUEL).write_bytes(gzip.compress(json.dumps(sequel).encode(), mtime=0))
    print(f"Wrote {folder}. Add the checksums of its files to {root / 'SHA256SUMS'}.")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
