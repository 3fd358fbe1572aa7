"""Measures the real daemon, as a process, on a real broker."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.benchmarks import load
from tests.support.cluster import Experiment, LocalKafka, until


class Result(NamedTuple):
    rate: float
    cpu_per_event: float
    megabytes: float
    bytes_per_commit: float


def peak_megabytes(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1000


def resident_megabytes(replica):
    return psutil.Process(replica.process.pid).memory_info().rss / 1e6


def cpu_seconds(replicas):
    return sum(sum(psutil.Process(replica.process.pid).cpu_times()[:2]) for replica in replicas)


def run_command(*arguments):
    """Seconds and peak megabytes of a Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with contextlib.suppress(OSError, StopIteration):
            peak = peak_megabytes(process.pid)
        time.sleep(0.002)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


class Rig:
    def __init__(self, address, folder):
        self.address, self.folder, self._made = address, folder, []

    def experiment(self, client="confluent", settings=None, **options):
        """With the product's default timing."""
        e = Experiment(self.address, self.folder, settings or load.settings(), client=client, **options)
        e.configure(kafka={"commit_interval": None, "session_timeout": None})
        self._made.append(e)
        return e

    def topic(self, values, partitions=4):
        e = self.experiment(partitions=partitions)
        load.fill(self.address, e.topic, values, partitions)
        return e.topic

    def remove(self, topic):
        self._made[0].admin.delete_topics([topic])

    def backlog(self, topic, count, client="confluent", settings=None, replicas=1):
        """The rate is taken between two commits: the first, and the last before the backlog runs out."""
        e = self.experiment(client, settings, create=False)
        e.configure(kafka={"topic": topic})
        running = [e.start() for _ in range(replicas)]
        until(lambda: any(replica.get("/readyz")[0] == 200 for replica in running))
        cpu, steps, deadline = cpu_seconds(running), {}, time.monotonic() + 1800
        while count not in steps:
            assert time.monotonic() < deadline
            time.sleep(0.1)
            report = running[0].report()
            steps.setdefault(report["events"] + report["rejected"], time.perf_counter())
        cpu = cpu_seconds(running) - cpu
        first, *_, last, _ = sorted(steps.keys() - {0})
        rate = (last - first) / (steps[last] - steps[first])
        written = running[0].metric("ope_replica_state_bytes_total") / running[0].metric(
            "ope_replica_commits_total"
        )
        result = Result(rate, cpu / count, peak_megabytes(running[0].process.pid), written)
        for replica in running:
            replica.stop()
        return result

    def close(self):
        for e in self._made:
            for replica in e.replicas:
                replica.kill()
            e.reconnect()


@contextlib.contextmanager
def rig():
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        if not (address := os.environ.get("KAFKA_BOOTSTRAP")):
            broker = LocalKafka(Path(name))
            stack.callback(broker, "clean")
            broker("start")
            address = broker.address
        yield stack.enter_context(contextlib.closing(Rig(address, Path(name))))
