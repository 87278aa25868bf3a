"""The range that a channel has swung through, and the test for leaving it.

A forecast that follows a wave or a wandering channel also follows it to a level that it has
never had. This test sees that. The range is kept through alarms.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_core.explain import standardise
from okaff_core.run import Run
from okaff_core.table import Field, State

SETTINGS = ("envelope", "margin")

_SETTLED_SWINGS = 7
_FIRST_RAGGEDNESS = 0.3
# Less than this is likelier to be a cycle with noise on it than a random channel.
_RANDOM_RAGGEDNESS = 0.11
_LEAST_MARGIN = 0.15


def envelope_fields(dim: int) -> dict[str, Field]:
    return {
        # The lowest and highest smoothed level ever, and as they stood after the latest swing.
        "extremes": Field((2, dim), initial=np.nan),
        "envelope": Field((2, dim), initial=np.nan),
        # Crossings from one outer third of the extremes to the other; the third last seen, as
        # -1 or 1; and the farthest level reached there.
        "swings": Field((dim,), np.float32),
        "side": Field((dim,), np.int8),
        "crest": Field((dim,), initial=np.nan),
        # The mean distance from a crest to the envelope's edge, as a share of its width.
        "raggedness": Field((dim,), np.float32, _FIRST_RAGGEDNESS),
        "margin": Field((dim,), initial=np.inf),
    }


def track(state: State, level: Floats, base_limit: float) -> None:
    """Take in each channel's smoothed level, which is NaN if it has none."""
    low = np.fmin(state["extremes"][:, 0], level)
    high = np.fmax(state["extremes"][:, 1], level)
    third = (high - low) / 3
    side = (level > high - third).astype(np.int8) - (level < low + third)
    swung = (side != 0) & (side != state["side"])
    # Swings through a much narrower range say nothing about this one.
    afresh = swung & ~(high - low <= 2 * _width(state))
    swings = np.where(afresh, 0, state["swings"]) + swung

    edge = np.where(state["side"] > 0, state["envelope"][:, 1], state["envelope"][:, 0])
    miss = np.fmax(np.abs(state["crest"] - edge) / np.maximum(high - low, 1e-300), 0)
    raggedness = state["raggedness"]
    raggedness = raggedness + swung * (miss - raggedness) / swings.clip(1, 30)
    side = np.where(swung, side, state["side"])
    farther = swung | (side * (level - state["crest"]) > 0)

    state["extremes"] = np.stack([low, high], axis=1)
    state.update(
        envelope=np.where(swung[:, None], state["extremes"], state["envelope"]),
        swings=swings,
        side=side,
        crest=np.where(farther, level, state["crest"]),
        raggedness=np.where(afresh, _FIRST_RAGGEDNESS, raggedness).astype(np.float32),
    )
    # A cycle's crests are alike, and a little beyond them is new. A random channel's are ragged,
    # and the few seen so far say little about how far it can go.
    doubt = base_limit * (0.2 + 120 / np.maximum(swings, 1) ** 2)
    randomness = state["raggedness"] * np.minimum(state["raggedness"] / _RANDOM_RAGGEDNESS, 1)
    margin = (_LEAST_MARGIN + randomness * doubt) * _width(state)
    state["margin"] = np.where(settled(state), margin, np.inf)


def settled(state: State) -> Flags:
    """Whether a channel has swung often, and more widely than noise alone would take it."""
    flags: Flags = (state["swings"] >= _SETTLED_SWINGS) & (_width(state) > 3 * state["noise"])
    return flags


def excess(state: State, levels: Floats) -> Floats:
    """How far levels (..., dim) lie outside their envelope, over the margin allowed."""
    return standardise(_outside(state, levels), state["margin"], 1e6)


def excess_in_run(state: State, run: Run, levels: Floats, usable: Flags) -> Floats:
    """`excess` of levels (rows, dim) that are given relative to the origin.

    It is (rows, 1) if no channel has a margin yet.
    """
    if np.isinf(state["margin"]).all():
        return np.zeros((len(levels), 1))
    by_row = {name: run.per_row(state[name]) for name in SETTINGS}
    return excess(by_row, levels + run.per_row(state["origin"])) * usable


def is_familiar(state: State, levels: Floats) -> Flags:
    """Whether levels (streams, dim) are among those that their channels swing through."""
    low, high = state["envelope"].swapaxes(0, 1)
    slack = 0.1 * (high - low)
    flags: Flags = settled(state) & (levels >= low - slack) & (levels <= high + slack)
    return flags


def reopen(state: State, levels: Floats) -> Flags:
    """Wait for new swings where levels have left the envelope. Returns where it was settled."""
    escaped = excess(state, levels) > 0.5
    # Less noise after the change could settle an envelope that the channel has already left.
    left = escaped | (~settled(state) & (_outside(state, levels) > _LEAST_MARGIN * _width(state)))
    state["swings"][left] = 0
    state["margin"][left] = np.inf
    return escaped


def _outside(state: State, levels: Floats) -> Floats:
    beyond = np.fmax(levels - state["envelope"][:, 1], state["envelope"][:, 0] - levels)
    distance: Floats = np.fmax(beyond, 0)
    return distance


def _width(state: State) -> Floats:
    width: Floats = state["envelope"][:, 1] - state["envelope"][:, 0]
    return width
