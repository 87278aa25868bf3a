"""Play the corpus. `python -m tests.golden.run [NAME...]` writes its events to `events/`."""

import logging
import sys
from bisect import bisect_left
from itertools import cycle
from pathlib import Path

from tests.golden.corpus import SCENARIOS
from tests.golden.lines import by_stream, event_line, reconciled
from tests.golden.sensors import in_order, ms, records_of
from tests.support.product import Processor

FOLDER = Path(__file__).parent / "events"
# Any sizes give the same events, but small and large batches take different ways through the code.
BATCH_RECORDS = (20, 500, 2_000, 50_000)


def play(name, alter=lambda message: message):
    """A line for each event and command, and then for each stream and open episode at the end."""
    scenario = SCENARIOS[name]()
    messages = list(map(alter, in_order(scenario.sensors)))
    records, sent_s = records_of(messages), [message.sent_s for message in messages]
    processor, lines, start = Processor(scenario.settings), [], 0
    sizes = cycle(BATCH_RECORDS)
    for at_s, action, subject in [*scenario.steps, (float("inf"), None, None)]:
        end = bisect_left(sent_s, at_s)
        while start < end:
            batch = records[start : min(start + next(sizes), end)]
            processor.process(batch)
            start += len(batch)
        offsets = [event["source"]["offset"] for event in processor.events]
        assert offsets == sorted(offsets), "events must come in the order of their records"
        lines += map(event_line, processor.events)
        processor.events.clear()
        if action == "reload":
            processor.reload(subject)
            lines.append(f"(settings) | reload | {subject} | offset={end}")
        elif action:
            changed = processor.command(action, subject)
            lines.append(f"{subject} | {action} | changed={changed} | offset={end}")
    lines += sorted(map(_episode_line, processor.episodes(ms(sent_s[-1]))))
    lines += [_stream_line(*stream) for stream in processor.streams().items()]
    return by_stream(lines)


def _episode_line(episode):
    what = f"{episode['kind']} [{' '.join(episode['channels'])}]"
    opening = episode["id"] and episode["id"][:6]
    return f"{episode['stream']} | still open {episode['severity']} | {what} | episode={opening}"


def _stream_line(stream, shown):
    roles = zip(shown["channels"], shown["watched_as"], strict=True)
    channels = ", ".join(name if role == "level" else f"{name} as {role}" for name, role in roles)
    withheld = " ".join(f"{why}={n}" for why, n in sorted(shown["withheld"].items()) if n)
    return f"{stream} | end | count={shown['count']} | {channels} | withheld: {withheld or 'none'}"


def expected(name):
    path = FOLDER / f"{name}.txt"
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []


def main(names):
    logging.disable(logging.WARNING)
    for name in names or SCENARIOS:
        old = expected(name)
        lines = reconciled(old, play(name))
        text = "".join(f"{line}\n" for line in lines)
        (FOLDER / f"{name}.txt").write_text(text, encoding="utf-8", newline="\n")
        print(f"{name}: {len(lines)} lines, {'unchanged' if lines == old else 'CHANGED'}")


if __name__ == "__main__":
    main(sys.argv[1:])
