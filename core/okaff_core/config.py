"""The detector's settings, checked once and then immutable."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo

RULES = ("calibrated", "adaptive", "fixed", "gaussian", "anytime")
DEFAULT_RULE = "calibrated"
DEFAULT_ARL = 100_000
DEFAULT_ACCEPT_AFTER_S = 7 * 86_400.0
UNITS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_DEFAULT_LIMITS = {"adaptive": 2.17, "fixed": 2.17, "gaussian": 10.0, "anytime": 1.0}


@dataclass(frozen=True, init=False)
class Config:
    """How to detect. A setting left as None takes the rule's default.

    rule: the stopping rule, one of `RULES`.
    arl: the mean number of readings between false alarms, for `calibrated`.
    limit: L, the half-width of the band in standard deviations, for the paper's rules.
        Under `anytime` it multiplies the theorem's bound.
    burn_in: readings to learn from before monitoring starts.
    features: m, the number of random frequencies.
    seed: chooses the frequencies.
    step_size: eta, the gradient step of the forgetting factor.
    threshold_rate: rho, how fast the `adaptive` band follows the statistic.
    restart: relearn after an alarm. Without it there are no episodes: a change alarms again and
        again until it is undone.
    time_unit: what the readings' times count: "s", "ms", "us" or "ns". With it, `calibrated`
        learns daily and weekly patterns, and leaves out late readings and copies.
    timezone: the zone whose days those patterns follow, as Europe/Rome or +05:30. None is UTC.
    accept_after_s: how long an episode lasts before it becomes the new normal. Only time in which
        readings came counts, and without times each reading counts as a minute.
    """

    rule: str
    arl: float | None
    limit: float | None
    burn_in: int
    features: int | None
    seed: int
    step_size: float
    threshold_rate: float
    restart: bool
    time_unit: str | None
    timezone: str | None
    accept_after_s: float

    def __init__(
        self,
        *,
        rule: str = DEFAULT_RULE,
        arl: float | None = None,
        limit: float | None = None,
        burn_in: int | None = None,
        features: int | None = None,
        seed: int = 0,
        step_size: float = 0.001,
        threshold_rate: float = 0.01,
        restart: bool = True,
        time_unit: str | None = None,
        timezone: str | None = None,
        accept_after_s: float = DEFAULT_ACCEPT_AFTER_S,
    ) -> None:
        if rule not in RULES:
            raise ValueError(f"rule must be one of {', '.join(RULES)}, not {rule!r}")
        if rule == "calibrated":
            if limit is not None:
                raise ValueError("limit belongs to the paper's rules; 'calibrated' takes arl")
            arl = _number("arl", DEFAULT_ARL if arl is None else arl, 20, 1e15)
        elif arl is not None:
            raise ValueError(f"arl belongs to the calibrated rule; {rule!r} takes limit")
        else:
            limit = _number("limit", _DEFAULT_LIMITS[rule] if limit is None else limit, 1e-6, 1e6)
        if burn_in is None:
            burn_in = 250 if rule == "gaussian" else 50
        if not isinstance(restart, bool):
            raise ValueError(f"restart must be True or False, not {restart!r}")
        if time_unit not in (None, *UNITS_PER_SECOND):
            units = ", ".join(UNITS_PER_SECOND)
            raise ValueError(f"time_unit must be one of {units}, not {time_unit!r}")
        if timezone is not None:
            zone_of(timezone)
        vars(self).update(
            rule=rule,
            arl=arl,
            limit=limit,
            burn_in=whole_number("burn_in", burn_in, 5, 5_000),
            features=None if features is None else whole_number("features", features, 1, 100_000),
            seed=whole_number("seed", seed, 0, 2**63 - 1),
            step_size=_number("step_size", step_size, 0, 1),
            threshold_rate=_number("threshold_rate", threshold_rate, 1e-9, 0.999),
            restart=restart,
            time_unit=time_unit,
            timezone=timezone,
            accept_after_s=_number("accept_after_s", accept_after_s, 1e-3, 1e15),
        )

    @property
    def units_per_second(self) -> float:
        """Of the readings' times, and NaN if they have no unit."""
        return UNITS_PER_SECOND[self.time_unit] if self.time_unit else math.nan

    def to_dict(self) -> dict[str, Any]:
        """Plain data, which `Config(**data)` turns back into an equal config."""
        return asdict(self)

    def shares_state_with(self, other: "Config") -> bool:
        """Whether what a stream learned under one config means the same under the other."""
        return all(
            getattr(self, name) == getattr(other, name)
            for name in ("rule", "burn_in", "features", "seed")
        )


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, or a ValueError that names the setting."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def _number(name: str, value: object, least: float, most: float) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return number


def zone_of(name: str) -> tzinfo:
    """The zone with an IANA name, or at an offset such as +05:30."""
    try:
        if name.startswith(("+", "-")):
            return timezone(datetime.strptime(name, "%z").utcoffset() or timedelta())
        return ZoneInfo(name)
    except (AttributeError, KeyError, OSError, ValueError):
        raise ValueError(f"timezone must be such as Europe/Rome or +05:30, not {name!r}") from None
