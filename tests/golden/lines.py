"""Events as lines of text, and the comparison of such lines.

A figure is a number with a decimal point. It may be off by one in its last digit, since rounding
alone would turn the smallest difference between two processors into a failure now and then.
Everything else must be equal.
"""

import re
from decimal import Decimal
from difflib import unified_diff

_FIGURE = re.compile(r"(?<![\w:.])(-?\d+\.\d*(?:e[+-]\d+)?)")


def event_line(event):
    """Only the fields that are named here are compared, so a release is free to add others."""
    source = f"offset={event['source']['offset']} id={event['id'][:6]}"
    if "cause" in event:
        key = event["key"] and event["key"]["data"]
        return f"(rejects) | {event['cause']} | {event['detail']} | key={key} {source}"
    head = f"{event['stream']} | {event['phase']} {event['severity']} | {event['summary']}"
    tail = f"{source} episode={event['episode'][:6]}"
    if event.get("kind") == "silent":
        times = f"since={event['silent_since']} at={event['detected_at']}"
        return f"{head} | silent [{' '.join(event['channels'])}] | {times} {tail}"
    test = event["test"]
    return " | ".join(
        [
            head,
            f"index={event['change_index']}..{event['index']} occurrence={event['occurrence']}",
            f"{test['name']} {_figure(test['value'])}/{_figure(test['limit'])}",
            "; ".join(map(_change, event["channels"])),
            f"S={event['statistic']:.2f} λ={event['forgetting_factor']:.3f}",
            f"{event['changed_at']}..{event['detected_at']}{'' if event['dated'] else ' undated'}",
            tail,
        ]
    )


def _change(channel):
    # A rate is the difference of two large totals, which magnifies their rounding errors.
    of_level, of_spread = (4, 2) if channel["watched_as"].startswith("rate") else (5, 3)
    before, after = (
        f"{_figure(behaviour['level'], of_level)}±{_figure(behaviour['spread'], of_spread)}"
        for behaviour in (channel["before"], channel["after"])
    )
    role = "" if channel["watched_as"] == "level" else f" as {channel['watched_as']}"
    size = _figure(channel["size"])
    return f"{channel['name']}{role} {channel['kind']} {before} to {after} size={size}"


def _figure(number, digits=3):
    # What is left of a sum that cancels is rounding error, and counts as zero.
    return f"{round(number, 6) + 0.0:#.{digits}g}"


def by_stream(lines):
    """Each stream's lines together and in their order, so that they read as its history."""
    return sorted(lines, key=lambda line: line.partition(" | ")[0])


def reconciled(expected, found):
    """`found`, with each line replaced by the expected one if the two differ only by rounding."""
    candidates = {}
    for line in expected:
        candidates.setdefault(_FIGURE.sub("#", line), []).append(line)
    return [
        next((e for e in candidates.get(_FIGURE.sub("#", line), ()) if _is_near(e, line)), line)
        for line in found
    ]


def _is_near(one, other):
    for pair in zip(_FIGURE.findall(one), _FIGURE.findall(other), strict=True):
        first, second = map(Decimal, pair)
        last_place = min(first.as_tuple().exponent, second.as_tuple().exponent)
        if abs(first - second) > Decimal(1).scaleb(last_place):
            return False
    return True


def difference(expected, found):
    """A unified diff, which is empty if they agree."""
    lines = unified_diff(
        expected, reconciled(expected, found), "expected", "found", n=1, lineterm=""
    )
    return "\n".join(lines)
