"""What the fault tests share: steady traffic, and the one outcome that they all must have."""

import contextlib
import json
import threading

from tests.support.cluster import until
from tests.support.logs import assert_same, events, with_bad


def more(e, count=400):
    e.send(with_bad(events(count, first=e.total)))


@contextlib.contextmanager
def traffic(e):
    stop, failures = threading.Event(), []

    def flow():
        try:
            while not stop.wait(0.05) and e.total < 2_000_000:
                more(e, 60)
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=flow)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not failures


def signalling(step, name, pid=0):
    return ("-m", "tests.support.pausing", step, name, str(pid))


def signalled(replica):
    until(lambda: "signalled" in replica.log.read_text(), what="the signal")


def assert_undisturbed(e, *replicas):
    """Every replica serves the report of one undisturbed run, and each bad record was rejected once."""
    expected, rejects = e.undisturbed()
    assert rejects
    for replica in replicas:
        assert_same(replica.counted(e.total), expected)

    def published():
        last = [json.loads(record.value) for record in e.read("estimates")[-1:]]
        return last and last[0]["events"] + last[0]["rejected"] >= e.total and last[0]

    assert_same(until(published), expected)
    assert sorted(record.value for record in e.read("rejected")) == sorted(rejects)
