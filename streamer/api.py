"""The Python interface."""

from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from state.task import TaskState
from streamer.config.validate import validate
from streamer.engine.setup import Setup
from streamer.engine.task import Task
from streamer.events.records import Records
from streamer.report.build import build_report
from streamer.report.history import Merger


class Evaluator:
    """Evaluates policies on events given a few at a time, as one partition.

    `config` is the configuration file's content as a mapping; a bad one raises ValueError.
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        self._setup = Setup(validate(config, Path()))
        self._task = Task(self._setup, TaskState())
        self._merger = Merger()

    def update(self, events: Iterable[Mapping[str, Any]]) -> None:
        """Counts the events. A bad one is counted as rejected, and changes nothing else."""
        if isinstance(events, Mapping | str | bytes):
            raise TypeError("events must be an iterable of mappings; put a single event in a list")
        # Copied, since a generator may fill the same dictionary again.
        remaining = (dict(event) if isinstance(event, Mapping) else event for event in events)
        while True:
            chunk: list[Any] = []
            try:
                chunk.extend(islice(remaining, self._setup.chunk))
            finally:
                # If the iterable raises, the events that it gave first are still counted.
                self._task.add(Records(chunk, range(len(chunk))))
                self._task.rejects.clear()
                self._task.state.folded.clear()
            if len(chunk) < self._setup.chunk:
                return

    def report(self) -> dict[str, Any]:
        """The report on every event so far."""
        return build_report(self._setup, self._merger.merge([self._task.state.ledger]))


def evaluate(events: Iterable[Mapping[str, Any]], config: Mapping[str, Any]) -> dict[str, Any]:
    """The report on these events."""
    evaluator = Evaluator(config)
    evaluator.update(events)
    return evaluator.report()
