"""The daemon's own loop on simulated traffic, shown beside the truth."""

import math
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from streamer.cli import output
from streamer.cli.service import service, stop_on_signals
from streamer.config.validate import validate
from streamer.daemon.supervisor import Daemon
from streamer.engine.setup import Setup
from streamer.offline.simulation import SETTINGS, TRUTH, Bandit
from streamer.publish.figures import figure, ranked, span
from streamer.publish.table import table
from streamer.report.build import VERDICTS
from streamer.report.evaluation import Json
from streamer.transport.interface import Broker, NewTopic, Outgoing, Partition
from streamer.transport.kafka import KafkaBroker
from streamer.transport.memory import MemoryBroker

_TOPIC = "demo.decisions"
_TICK = 0.1


def run_demo(
    seconds: float, kafka: str | None, traffic_only: bool, listen: str | None, seed: int | None, as_json: bool
) -> None:
    connection = {"bootstrap_servers": kafka or "in-process", "topic": _TOPIC, "commit_interval": "250ms"}
    metrics = {"listen": listen or _default_address()}
    setup = Setup(
        validate(SETTINGS | {"kafka": connection | {"session_timeout": "10s"}, "metrics": metrics}, Path())
    )
    broker: Broker = MemoryBroker() if kafka is None else KafkaBroker(setup.config)
    with closing(broker.admin()) as admin:
        admin.create([NewTopic(_TOPIC, 2, {})])
        partitions = admin.topics([_TOPIC])[_TOPIC].partitions
    traffic = _traffic(broker, partitions, seconds, seed)
    if traffic_only:
        stop_on_signals(stopping := threading.Event())
        while next(traffic, None) and not stopping.wait(_TICK):
            pass
        return
    with service(setup, broker) as (daemon, url):
        _watch(daemon, traffic, url)
    if daemon.status.snapshot is not None:
        report = daemon.status.snapshot.report
        output.print_report(report, True) if as_json else output.show(_beside_truth(report))


def _default_address() -> str:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", 9464))
        except OSError:
            return "127.0.0.1:0"
    return "127.0.0.1:9464"


def _traffic(broker: Broker, partitions: int, seconds: float, seed: int | None) -> Iterator[int]:
    """Sends a little at each step, and yields the number sent so far. A demo that stays up goes gently."""
    step, per_version = (50, 5000) if math.isinf(seconds) else (500, 3000)
    bandit, end, sent = Bandit(seed, per_version), time.monotonic() + seconds, 0
    with closing(broker.writer(None)) as writer:
        while not sent or time.monotonic() < end:
            events = enumerate(bandit.events(step))
            writer.send([Outgoing(Partition(_TOPIC, i % partitions), None, event) for i, event in events])
            sent += step
            yield sent


def _watch(daemon: Daemon, traffic: Iterator[int], url: str) -> None:
    console, status = Console(stderr=True), daemon.status
    while status.waiting_for and daemon.wait(_TICK):
        pass
    total = status.snapshot.report["events"] if status.snapshot else 0
    sent, shown, patience = 0, -math.inf, time.monotonic() + 5
    with Live(console=console, transient=True) as live:
        while daemon.wait(_TICK) and status.snapshot is not None and time.monotonic() < patience:
            report = status.snapshot.report
            if more := next(traffic, None):
                sent, patience = more, time.monotonic() + 5
            elif report["events"] >= total + sent:
                break
            if console.is_terminal:
                live.update(Group(_beside_truth(report), Text(f"Status page and /metrics: {url}")))
            elif report["events"] and time.monotonic() > shown + 4:
                console.print(_beside_truth(report))
                shown = time.monotonic()


def _beside_truth(report: Json) -> RenderableType:
    rows = (
        [
            name,
            f"{TRUTH[name]:.4f}",
            figure(e["value"], e["stderr"]),
            span(e["interval"], e["stderr"]),
            VERDICTS[e["verdict"]],
        ]
        for name, e in ranked(report)
    )
    served = figure(report["logged"]["value"], report["logged"]["stderr"])
    title = Text(
        f"{report['events']:,} events in {report['batches']} batches. Click rate served: {served}", "bold"
    )
    return Group(title, table(["policy", "truth", "estimate", "95% interval", "verdict"], rows))
