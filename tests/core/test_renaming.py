"""A stream keeps what it has learned under another key."""

import numpy as np
import pytest

from okaff_core import Bank

NOISE = np.random.default_rng(0).normal(size=(600, 2))
STEP = NOISE[500:] + np.array([0, 20])


def learned():
    bank = Bank(2)
    bank.update(["old"] * 500, NOISE[:500])
    return bank


def test_a_renamed_stream_goes_on_as_it_would_have():
    bank, same = learned(), learned()
    bank.rename("old", "new")
    assert len(bank.update(["new"] * 100, STEP)) == len(same.update(["old"] * 100, STEP)) == 1
    assert (bank.keys(), bank.state("new")) == (["new"], same.state("old"))


def test_a_key_that_is_in_use_is_refused():
    bank = learned()
    bank.add("new")
    with pytest.raises(ValueError, match="exists already"):
        bank.rename("old", "new")
    with pytest.raises(ValueError, match="exists already"):
        bank.copy_channels("new", bank, "old", [1, 0])


def test_a_copy_of_a_channel_alarms_at_once_and_leaves_its_source_alone():
    bank, narrow = learned(), Bank(1)
    narrow.copy_channels("new", bank, "old", [1])
    (alarm,) = narrow.update(["new"] * 10, STEP[:10, 1:])
    assert alarm.change_index == 500
    assert bank.state("old") == learned().state("old")
