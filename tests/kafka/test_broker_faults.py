"""Whatever happens to the broker, the report is that of one undisturbed run. Both clients face each fault."""

import os
import signal

import pytest

from tests.kafka.faults import assert_undisturbed, more, signalled, signalling
from tests.support.cluster import CLIENTS, until

pytestmark = pytest.mark.xdist_group("broker faults")


@pytest.fixture(scope="module")
def broker(new_broker):
    broker = new_broker()
    broker("start")
    yield broker
    broker("clean")


def not_ready(replicas):
    until(lambda: all(replica.get("/readyz")[0] == 503 for replica in replicas))
    assert all(replica.get("/healthz")[0] == 200 for replica in replicas)


def test_the_broker_restarts(broker, experiment):
    experiments = [experiment(client, address=broker.address) for client in CLIENTS]
    replicas = [e.start().ready() for e in experiments]
    for e in experiments:
        more(e, 3000)
        e.reconnect()
    # Not SIGKILL: a lone Kafka 4.4 broker restarted after one can drop a transaction's markers.
    broker("stop")
    latecomers = [e.start() for e in experiments]
    not_ready(replicas + latecomers)
    broker("start")
    for e, *both in zip(experiments, replicas, latecomers, strict=True):
        more(e)
        assert_undisturbed(e, *both)


def test_the_broker_freezes_in_mid_commit(broker, experiment, client, tmp_path):
    e, pid, armed = experiment(client, address=broker.address), int(broker("pid")), tmp_path / "armed"
    more(e)
    replica = e.start(launcher=signalling("_finish", "SIGSTOP", pid), environment={"ARMED": str(armed)})
    assert_undisturbed(e, replica)
    try:
        # Held still, so that it cannot freeze the broker while this test is sending.
        replica.signal(signal.SIGSTOP)
        more(e)
        armed.touch()
        replica.signal(signal.SIGCONT)
        signalled(replica)
        not_ready([replica])
    finally:
        os.kill(pid, signal.SIGCONT)
    more(e)
    assert_undisturbed(e, replica)
