"""A member of a group is judged against the typical value of its peers."""

import pytest

from okaff_core import Bank

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("peers", "message"),
    [
        ([1], "peers must have 2 entries, not 1"),
        ([2, -1], "must be a whole number from -1 to 1, not 2"),
        ([0, -1], "cannot have peers itself"),
        ([1, 0], "cannot have peers itself"),
    ],
)
def test_peers_that_make_no_sense_are_refused(peers, message):
    (bank := Bank(2)).add(0)
    with pytest.raises(ValueError, match=message):
        bank.set_peers(0, peers)
