"""What `check` does once the configuration is valid."""

import os
from contextlib import closing

import click

from streamer.cli import output
from streamer.daemon.topics import input_topics
from streamer.engine.setup import Setup
from streamer.offline.logs import Logs
from streamer.offline.replay import Rejections, replay
from streamer.report.build import build_report
from streamer.transport.kafka import KafkaBroker

_SAMPLE = 10_000


def check_log(setup: Setup, path: str, as_json: bool) -> None:
    # Decisions that get their rewards by a join are checked against an empty log of rewards.
    logs = Logs(setup.config, [path], [os.devnull] if setup.config.rewards else [])
    rejections = Rejections(logs)
    report = build_report(setup, replay(setup, logs, rejections.add, limit=_SAMPLE)[1])
    output.explain_rejections(rejections, report)
    counts = (
        f"{report['events']:,} events in {report['batches']:,} batches, and {report['rejected']:,} rejected"
    )
    click.echo(f"The start of the log holds {counts}.", err=True)
    if as_json:
        output.print_report(report, True)
    output.require_events(report)


def check_connection(setup: Setup) -> None:
    broker = KafkaBroker(setup.config)
    with closing(broker.admin()) as admin:
        topics = input_topics(admin, setup.config)
    found = ", ".join(f"{name} has {topic.partitions} partitions" for name, topic in topics.items())
    click.echo(f"Kafka answers: {found}. The client will be {broker.client}.", err=True)
