"""A bank holds the detector's state for many streams, and updates them together."""

import json
import struct
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from okaff_core.arrays import Array, Floats, Ints
from okaff_core.calibrated.rule import CalibratedRule
from okaff_core.config import Config, whole_number
from okaff_core.engine.batch import SortedBatch, checked_times, checked_values
from okaff_core.engine.batch_pass import BatchPass, alarm_of
from okaff_core.engine.evidence import evidence_of
from okaff_core.engine.rule import Finding, Rule, progress_fields
from okaff_core.okaff.rule import PaperRule
from okaff_core.results import REASONS, Alarm, EndedBy, Evidence, Overview, StreamState, Withheld
from okaff_core.state.history import History, history_fields
from okaff_core.state.migration import STATE_VERSION, known_version, migrated
from okaff_core.state.table import State, Table


class Bank:
    """Watches any number of streams of `dim` channels. Not thread-safe.

    On one machine and NumPy build, a stream's results depend on its own readings alone: any
    split into batches, any mix with other keys, and a save and load give the same bits.

    `table`, `layout`, `empty_like` and `slots_for` are there for `pool`, and not for users.
    """

    def __init__(self, dim: int, config: Config | None = None) -> None:
        self.dim = whole_number("dim", dim, 1, 1_000_000)
        self.config = config or Config()
        rule = _rule_type(self.config)
        self._frequencies = rule.draw_frequencies(self.dim, self.config)
        features = self._frequencies.shape[1]
        self.table = Table(
            {
                **history_fields(self.dim, self.config.burn_in),
                **progress_fields(self.dim, self.config.burn_in),
                **rule.fields(self.dim, features, self.config),
            }
        )
        self._rule = rule(self.table, self._frequencies, self.config)

    def __len__(self) -> int:
        return len(self.table.keys)

    def __contains__(self, key: object) -> bool:
        return key in self.table.slots

    def keys(self) -> list[Any]:
        return list(self.table.keys)

    @property
    def frequencies(self) -> Floats:
        """A copy of the frequencies that the streams share, as (m, dim), for a bandwidth of 1."""
        return self._frequencies.T.copy()

    @property
    def nbytes(self) -> int:
        """The size of the streams' arrays, which is what `to_arrays` copies."""
        return self.table.size * self.table.slot_bytes(self.table.fields)

    def update(
        self,
        keys: Sequence[Hashable] | Array,
        X: ArrayLike,
        times: ArrayLike | None = None,
        present: ArrayLike | None = None,
        withheld: list[Withheld] | None = None,
        evidence: bool = False,
    ) -> list[Alarm]:
        """Take readings `X` (n, dim) in arrival order, and return their alarms in that order.

        Keys may repeat, and a new key starts a stream. `times` (n,) date the alarms, and do no more
        unless the config has a `time_unit`. `present` (n, dim) is False for an absent value, which
        is no evidence of anything. Readings that were left out, and changes that raised no alarm,
        are appended to `withheld`. With `evidence`, each alarm carries the readings that led to it.
        Bad input raises ValueError and changes nothing.
        """
        values = checked_values(X, present, self.dim)
        stamps = checked_times(times, len(values))
        if len(keys) != len(values):
            raise ValueError(f"there are {len(keys)} keys for {len(values)} rows")
        if not len(values):
            return []
        slots = self.slots_for(keys.tolist() if isinstance(keys, np.ndarray) else keys)
        batch = SortedBatch.by_stream(slots, values, stamps, self.table["count"])
        gather = self._evidence if evidence else None
        return BatchPass(self.table, self._rule, withheld, gather).run(batch)

    def state(self, key: Hashable) -> StreamState:
        """Raises KeyError if there is no such stream."""
        slot, table = self.table.slots[key], self.table
        seen, needed = int(self._rule.warmed_up(np.array([slot]))[0]), self.config.burn_in
        return StreamState(
            status="monitoring" if seen >= needed else "warming",
            count=int(table["count"][slot]),
            warmup_seen=min(seen, needed),
            warmup_needed=needed,
            statistic=float(table["statistic"][slot]),
            forgetting_factor=float(table["forgetting_factor"][slot]),
            effective_memory=float(table["weight"][slot]),
            thresholds=self._rule.thresholds(slot),
            score=float(self._rule.scores(np.array([slot]))[0]),
            episode=self._rule.episode(slot),
            withheld=dict(zip(REASONS, table["withheld"][slot].tolist(), strict=True)),
        )

    def count(self, key: Hashable) -> int:
        """As `state(key).count`, and far cheaper."""
        return int(self.table["count"][self.table.slots[key]])

    def recent(self, key: Hashable) -> tuple[Floats, Floats]:
        """Times (n,) and values (n, dim) of the latest readings that it holds, oldest first."""
        return History(self.table).unbroken(self.table.slots[key])

    def latest(self, key: Hashable, count: int) -> tuple[Floats, Floats]:
        """As `recent`, but the last `count` that were not left out, padded with NaN."""
        history, slots = History(self.table), np.array([self.table.slots[key]])
        count = whole_number("count", count, 1, history.length)
        return history.times(slots, count)[0], history.latest(slots, count)[:, 0]

    def expected(
        self, key: Hashable, times: ArrayLike, values: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """The level and the spread that are normal at `times` (n,), each (n, dim), or NaN.

        Given the `values` (n, dim) at those times, with NaN for any that is absent, it goes by each
        channel's operating state and by the other channels too.
        """
        stamps = checked_times(times, np.size(times))
        if values is not None:
            values = checked_values(values, ~np.isnan(values), self.dim)
            if len(values) != len(stamps):
                raise ValueError(f"there are {len(stamps)} times for {len(values)} rows")
        slots, own = self.table.slots_of([key]), None if values is None else values[None]
        level, spread = self._rule.expected(slots, stamps[None], own)
        return level[0], spread[0]

    def evidence(self, key: Hashable) -> Evidence:
        """What an alarm at the stream's latest reading would carry."""
        return self._evidence(self.table.slots_of([key]))[0]

    def set_context(self, key: Hashable, channels: Iterable[int]) -> Alarm | None:
        """These channels of a stream only explain the others, and never alarm.

        Returns the alarm that ends its episode, if only they were abnormal.
        """
        slot, context = self.table.slots[key], np.zeros(self.dim, np.bool_)
        context[[whole_number("a channel", channel, 0, self.dim - 1) for channel in channels]] = (
            True
        )
        return self._alarm(self._rule.set_context(slot, context))

    def set_peers(self, key: Hashable, peers: Sequence[int]) -> None:
        """For each channel, the context channel that holds its peers' typical value, or -1.

        Such a channel is judged against its peers, for as long as their value is present.
        """
        slot = self.table.slots[key]
        places = [whole_number("a channel of peers", place, -1, self.dim - 1) for place in peers]
        if len(places) != self.dim:
            raise ValueError(f"peers must have {self.dim} entries, not {len(places)}")
        if any(place >= 0 and places[place] >= 0 for place in places):
            raise ValueError("a channel that holds the value of peers cannot have peers itself")
        self._rule.set_peers(slot, np.array(places))

    def episode_indexes(self) -> dict[Any, int]:
        """The `index` of every open episode, by key."""
        indexes = self._rule.episode_indexes()
        slots = (indexes >= 0).nonzero()[0]
        keys = map(self.table.keys.__getitem__, slots.tolist())
        return dict(zip(keys, indexes[slots].tolist(), strict=True))

    def accept(self, key: Hashable, ended_by: EndedBy = "accept") -> Alarm | None:
        """Take a stream's present behaviour as normal. Returns the alarm that ends its episode."""
        return self._alarm(self._rule.accept(self.table.slots[key], ended_by))

    def former_normal(self, key: Hashable) -> Floats | None:
        """What `add` needs in order to know the repair of the stream's faults, if it has any.

        It has a row for each channel, which is NaN for one without a fault: the fault's place in
        `KINDS`, its distance from normal, and the lowest and the highest value of that normal.
        """
        former = self._rule.former_normal(np.array([self.table.slots[key]]))[0]
        return None if np.isnan(former).all() else former

    def set_former_normal(self, key: Hashable, former_normal: ArrayLike | None) -> None:
        """A return to what `former_normal` gave will raise no alarm."""
        self.table["former_normal"][self.table.slots[key]] = self._checked_former(former_normal)

    @contextmanager
    def undone_on_error(self, keys: Iterable[Hashable]) -> Iterator[None]:
        """If the block raises, these streams are put back. It may change or add no others."""
        table, named = self.table, dict.fromkeys(keys)
        new = [key for key in named if key not in self]
        slots = np.array([self.table.slots[key] for key in named if key in self], np.int64)
        saved = table.read(slots, table.fields)
        try:
            yield
        except Exception:
            self.remove(new)
            table.write(slots, saved)
            raise

    def overview(self) -> Overview:
        """The main figures of every stream at once, as copies."""
        table = self.table
        return Overview(
            keys=self.keys(),
            count=table["count"].copy(),
            monitoring=self._rule.warmed_up(np.arange(len(self))) >= self.config.burn_in,
            statistic=table["statistic"].copy(),
            forgetting_factor=table["forgetting_factor"].copy(),
            score=self._rule.scores(np.arange(len(self))),
            last_time=table["last_time"].copy(),
            in_episode=self._rule.episode_indexes() >= 0,
            withheld=table["withheld"].copy(),
            restarted=table["recorded"] > table["age"],
        )

    def add(self, key: Hashable, count: int = 0, former_normal: ArrayLike | None = None) -> None:
        """Start a stream whose next reading has the index `count`.

        A return to its `former_normal` will raise no alarm.
        """
        if key in self.table.slots:
            raise ValueError(f"the stream {key!r} exists already")
        count = whole_number("count", count, 0, 2**62)
        former = self._checked_former(former_normal)
        self._append([key])
        self.table["count"][-1], self.table["former_normal"][-1] = count, former

    def remove(self, keys: Iterable[Hashable], ended: list[Alarm] | None = None) -> None:
        """Forget these streams. Keys that the bank does not hold are passed over.

        Here and below, the alarm that ends each open episode is appended to `ended`.
        """
        for key in keys:
            if key in self:
                self._end_episodes([key], "eviction", ended)
                self.table.remove(key)

    def reconfigured(self, config: Config, ended: list[Alarm] | None = None) -> "Bank":
        """A copy under another config. Streams relearn if their state does not carry over."""
        bank = Bank(self.dim, config)
        if config.shares_state_with(self.config):
            bank._frequencies[:] = self._frequencies
        bank.adopt(self, ended)
        return bank

    def adopt(self, other: "Bank", ended: list[Alarm] | None = None) -> None:
        """Copy in another bank's streams. They relearn if their state does not carry over."""
        if other.dim != self.dim:
            raise ValueError(f"the other bank has {other.dim} channels, not {self.dim}")
        if shared := self.table.slots.keys() & other.table.slots.keys():
            raise ValueError(f"the stream {shared.pop()!r} exists already")
        # Another NumPy may have drawn other frequencies from the same seed.
        keeps_state = self.config.shares_state_with(other.config) and np.array_equal(
            self._frequencies, other._frequencies
        )
        first = len(self)
        self._append(other.table.keys)
        for name in self.table.fields if keeps_state else ("count", "last_time"):
            self.table[name][first:] = other.table[name]
        if not (keeps_state and self.config.restart):
            self.table["former_normal"][first:] = other._rule.former_normal(np.arange(len(other)))
            other._end_episodes(other.episode_indexes(), "settings", ended)
        self._rule.adopted(np.arange(first, len(self)), other.config)

    def take(
        self,
        key: Hashable,
        other: "Bank",
        sources: Sequence[int | None],
        ended: list[Alarm] | None = None,
    ) -> None:
        """Move a stream here from a bank with other channels, or within this one.

        `sources` gives each channel's place in `other`, or None for a new channel. Under
        `calibrated`, channels keep what they have learned.
        """
        if other is not self and key in self:
            raise ValueError(f"the stream {key!r} exists already")
        rows, last_words = other._export(key, self, sources), list[Alarm]()
        other._end_episodes([key], "settings", last_words)
        other.remove([key])
        self._import(key, rows, sources, other.config)
        if ended is not None and self._rule.episode(self.table.slots[key]) is None:
            ended += last_words

    def rename(self, key: Hashable, new: Hashable) -> None:
        """Give a stream another key. Nothing else of it changes."""
        if new != key and new in self:
            raise ValueError(f"the stream {new!r} exists already")
        self.table.rename(key, _plain(new))

    def copy_channels(
        self, key: Hashable, other: "Bank", other_key: Hashable, sources: Sequence[int]
    ) -> None:
        """As `take`, but the stream `other_key` stays, and its copy here is called `key`."""
        if key in self:
            raise ValueError(f"the stream {key!r} exists already")
        self._import(key, other._export(other_key, self, sources), sources, other.config)

    def to_arrays(self, copy: Callable[[Array], Array] = np.copy) -> dict[str, Array]:
        """A copy of everything, config and keys included, as plain numeric arrays.

        `copy` duplicates each of the streams' arrays, for a caller with memory set aside.
        """
        if not set(map(type, self.table.keys)) <= {str, int}:
            key = next(key for key in self.table.keys if type(key) not in (str, int))
            raise ValueError(f"only str and int keys can be saved, not {key!r}")
        header = {
            "version": STATE_VERSION,
            "dim": self.dim,
            "config": self.config.to_dict(),
            "keys": self.table.keys,
        }
        return {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8).copy(),
            # Saved because a later NumPy may draw other numbers from the same seed.
            "frequencies": self._frequencies.copy(),
            **{name: copy(self.table[name]) for name in self.table.fields},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Bank":
        """The bank that `to_arrays` saved. Raises ValueError for anything else."""
        try:
            header = json.loads(arrays["header"].tobytes())
            version = known_version(header["version"])
            bank = cls(header["dim"], Config(**header["config"]))
            if len(set(header["keys"])) != len(header["keys"]):
                raise ValueError("a key occurs twice")
            bank._append(header["keys"])
            targets = {name: bank.table[name] for name in bank.table.fields}
            arrays = migrated(arrays, version, bank.table)
            for name, target in {"frequencies": bank._frequencies, **targets}.items():
                saved = arrays[name]
                if (saved.shape, saved.dtype.name) != (target.shape, target.dtype.name):
                    raise ValueError(
                        f"{name} is {saved.dtype}{saved.shape}, not {target.dtype}{target.shape}"
                    )
                target[:] = saved
        except KeyError as error:
            raise ValueError(f"cannot load the saved bank: {error} is missing") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot load the saved bank: {error}") from None
        return bank

    @property
    def layout(self) -> Hashable:
        """Equal for banks whose streams could be updated in one pass."""
        return self.config, self.dim, self._frequencies.tobytes()

    def empty_like(self, size: int) -> "Bank":
        """A bank of the same layout with `size` new streams, whose keys are their slots."""
        bank = Bank(self.dim, self.config)
        bank._frequencies[:] = self._frequencies
        bank._append(range(size))
        return bank

    def slots_for(self, keys: Sequence[Hashable]) -> Ints:
        """Each key's slot in the table. A new key starts a stream."""
        try:
            # Twice as quick as np.fromiter. The extra key makes the result a tuple in any case.
            slots = itemgetter(*keys, next(iter(keys)))(self.table.slots)
            return np.frombuffer(struct.pack(f"{len(slots)}q", *slots), np.int64)[:-1]
        except KeyError:
            new = [key for key in dict.fromkeys(keys) if key not in self.table.slots]
            if odd := [key for key in new if key != key]:
                raise ValueError(f"the key {odd[0]!r} is not equal to itself") from None
            self._append(new)
            return self.slots_for(keys)

    def _evidence(self, slots: Ints) -> list[Evidence]:
        return evidence_of(self.table, self._rule, self.config, slots)

    def _checked_former(self, former_normal: ArrayLike | None) -> Floats:
        shape = self.table.fields["former_normal"].shape
        former = np.full(shape, np.nan) if former_normal is None else np.array(former_normal, float)
        if former.shape != shape:
            raise ValueError(f"former_normal has shape {former.shape}, not {shape}")
        return former

    def _export(self, key: Hashable, target: "Bank", sources: Sequence[int | None]) -> State:
        """What carries over of a stream, to a bank that takes its channels from `sources`."""
        if len(sources) != target.dim or not set(sources) <= {None, *range(self.dim)}:
            raise ValueError(f"sources must be {target.dim} of the other bank's channels, or None")
        slots = np.array([self.table.slots[key]])
        if target.config.shares_state_with(self.config):
            return self.table.read(slots, self.table.fields)
        former = self._rule.former_normal(slots)
        return self.table.read(slots, ("count", "last_time")) | {"former_normal": former}

    def _import(
        self, key: Hashable, rows: State, sources: Sequence[int | None], old: Config
    ) -> None:
        self._append([key])
        self.table.write_channels(len(self) - 1, rows, sources)
        self._rule.adopted(np.array([len(self) - 1]), old)
        self._rule.channels_changed(len(self) - 1, sources)

    def _end_episodes(
        self, keys: Iterable[Hashable], by: EndedBy, ended: list[Alarm] | None
    ) -> None:
        """Append the alarms that would end these streams' episodes. Nothing is changed."""
        if ended is not None:
            endings = (self._rule.ending(self.table.slots[key], by) for key in keys)
            ended += filter(None, map(self._alarm, endings))

    def _alarm(self, finding: Finding | None) -> Alarm | None:
        """Of a finding that no reading has raised, and that so has no row."""
        return None if finding is None else alarm_of(finding, self.table, -1)

    def _append(self, keys: Sequence[Hashable]) -> None:
        self.table.add(list(map(_plain, keys)))


def _plain(key: Hashable) -> Hashable:
    """A NumPy scalar as Python's own, if that is still the same key."""
    if isinstance(key, np.generic) and key.item() in {key}:
        plain: Hashable = key.item()
        return plain
    return key


def _rule_type(config: Config) -> type[Rule]:
    return CalibratedRule if config.rule == "calibrated" else PaperRule
