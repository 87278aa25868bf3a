"""What the page says of two real workers, when one of them or Kafka stops without a word."""

import signal
from contextlib import closing, contextmanager

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium
from tests.support.kraft import KraftNode
from tests.support.readings import plant_messages
from tests.support.waiting import eventually

pytestmark = pytest.mark.long

SLOW_MS = 90_000


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_nothing_passes_for_well_while_a_peer_or_the_broker_is_frozen(deploy, tmp_path):
    with closing(KraftNode(tmp_path)) as node, chromium() as browser:
        node.start()
        deployment = deploy(node.address, partitions=2)
        # The group must not mend itself by dropping the frozen worker.
        flags = ["-X", "session.timeout.ms=120000", "--silent-after-s", "3600"]
        workers = [deployment.start_worker(*flags) for _ in range(2)]
        live = 'okaff_partitions{phase="live"}'
        eventually(lambda: [w.metric(live) for w in workers] == [1, 1], "a partition each", 120)
        deployment.produce(plant_messages(streams=8, length=200))
        tab = browser.new_page()
        tab.goto(f"http://127.0.0.1:{workers[0].port}/")
        verdict, counts = tab.get_by_role("heading", level=1), tab.locator("#tabs b")
        for process in (workers[1].process, node.process):
            expect(verdict).to_have_text("Nothing is wrong", timeout=SLOW_MS)
            expect(counts).to_have_text(["0", "8"], timeout=SLOW_MS)
            with frozen(process):
                expect(verdict).to_have_text("Unknown", timeout=SLOW_MS)
                expect(tab.locator("#no-alarms")).to_have_text("Not known just now.")
                expect(counts.first).to_have_text("?", timeout=SLOW_MS)
        expect(tab.get_by_role("status")).to_have_text("Live", timeout=SLOW_MS)
