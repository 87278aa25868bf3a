import numpy as np

from okaff_service.runtime.delivery.committing.saver import CopySpace


def test_a_large_space_takes_several_turns_and_is_then_reused():
    space = CopySpace()
    assert [space.prepare(8 << 20) for _ in range(4)] == [False, True, True, True]
    first = space.copy(np.arange(1_000.0))
    assert space.prepare(8 << 20)
    assert np.shares_memory(first, space.copy(np.arange(1_000.0)))


def test_copies_are_whole_and_apart_whether_or_not_they_fit():
    space = CopySpace()
    arrays = [np.ones(3, bool), np.arange(12.0).reshape(3, 4), np.empty((0, 2)), np.arange(500)]
    for _ in range(2):
        assert space.prepare(200)
        copies = [space.copy(array) for array in arrays]
        for array, copy in zip(arrays, copies, strict=True):
            np.testing.assert_array_equal(copy, array, strict=True)
            assert not np.shares_memory(copy, array)
    assert not copies[-1].flags.owndata, "the second round has room for everything"
