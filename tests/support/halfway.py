"""A worker halfway through a topic, and what it should have done by the end."""

from okaff_service.runtime.delivery.metadata import OffsetMetadata
from tests.support import readings
from tests.support.readings import ORIGIN, QUICK, plant_messages
from tests.support.world import World

MESSAGES = plant_messages(streams=2, length=130, period=40)
HALF = len(MESSAGES) // 2


def halfway_world():
    """A worker that has committed half of the messages, and checkpointed somewhat fewer."""
    world = World(config=QUICK, batch_records=10)
    world.partition.append(MESSAGES[:HALF])
    world.settle()
    assert world.cluster.events
    assert 0 < max(name.next_offset for name in world.store.files) < HALF
    return world


def uninterrupted(records, origin=ORIGIN):
    return readings.uninterrupted(records, QUICK, origin)


def finish(world):
    world.partition.append(MESSAGES[HALF:])
    world.settle()


def assert_uninterrupted(world):
    assert world.cluster.events == uninterrupted(world.partition.records)
    assert count(world) == 130


def count(world):
    return world.owned().processor.streams.bank_of("line 0/pump").state("line 0/pump").count


def lineage(world):
    return OffsetMetadata.parse(world.partition.position.metadata).lineage
