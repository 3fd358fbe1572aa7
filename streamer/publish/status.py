"""What the daemon's loop tells the HTTP threads. Each field is replaced whole, never changed."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.report.evaluation import Json
from streamer.report.history import History


class Snapshot(NamedTuple):
    history: History
    report: Json


@dataclass
class Status:
    snapshot: Snapshot | None = None  # None until the stored state has been read
    waiting_for: str | None = "starting"  # None when ready
    heartbeat: float = field(default_factory=time.monotonic)
    lag: int | None = None
    partitions: int = 0
    leader: bool = False
    commits: int = 0
    aborts: int = 0
    reconnects: int = 0
    state_bytes: int = 0
    last_commit: float | None = None
