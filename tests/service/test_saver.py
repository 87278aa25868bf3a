"""How much checkpoints write, and what they take of the memory."""

import numpy as np
import pytest

from okaff_service.runtime.delivery.committing.saver import WAIT_S
from okaff_service.runtime.delivery.settings import Limits
from tests.support.halfway import HALF, MESSAGES, assert_uninterrupted
from tests.support.readings import QUICK
from tests.support.world import World


@pytest.mark.parametrize("streams", [20, 80])
def test_writes_keep_to_their_rate_at_any_size_and_pass_no_partition_over(streams):
    world, writes = World(partitions=3), []
    world.start(checkpoint_mb_per_s=0.05, checkpoint_interval_s=0.1)
    for place, partition in enumerate(world.cluster.partitions):
        partition.append([(b"%d/%d" % (place, number), b"1") for number in range(streams)])
    world.store.on_write = lambda name: writes.append((world.now_s, name.partition))
    while len(writes) < 7:
        for partition in world.cluster.partitions:
            partition.append([(b"0", b"{")])
        world.step()
    times_s, numbers = zip(*writes, strict=True)
    # The first of each partition goes by the size of its arrays alone.
    rates = world.owned().files.saved_bytes / np.diff(times_s)[2:]
    assert 0.7 * 50_000 < min(rates) <= max(rates) <= 50_000
    assert sorted(numbers[:6]) == [0, 0, 1, 1, 2, 2]


@pytest.fixture
def lending():
    """Its state is too large to copy, and is being written."""
    world = World(config=QUICK, limits=Limits(copy_bytes=0))
    world.writing.hung = True
    world.partition.append(MESSAGES[:HALF])
    while not (world.worker.loaded() and world.owned().files.writing_in_place):
        world.step()
    world.partition.append(MESSAGES[HALF:])
    world.step(5)
    assert world.owned().next_offset == HALF
    return world


def test_a_large_state_stands_still_while_it_is_written(lending):
    lending.writing.hung = False
    lending.writing.run_one()
    assert [name.next_offset for name in lending.store.files] == [HALF]
    lending.start()
    lending.settle()
    assert_uninterrupted(lending)


def test_a_disk_that_hangs_gets_it_for_a_time_and_then_writes_nothing(lending):
    lending.step(round(WAIT_S / 0.6) + 3)
    assert lending.owned().next_offset == len(MESSAGES)
    lending.writing.hung = False
    lending.writing.run_one()
    assert lending.store.files == {}
    assert_uninterrupted(lending)
