"""Log lines on standard error, as text or JSON."""

import json
import logging
import re
from datetime import UTC, datetime


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", super().format(record))
        # Further lines are indented, so that none can pass for a log line of its own.
        return f"{record.levelname.lower()}: {text}".replace("\n", "\n  ")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": time, "level": record.levelname.lower(), "logger": record.name}
        return json.dumps(fields | {"message": super().format(record)})


def start_logging(format: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if format == "json" else _Text())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    # The clients log each retry as an error, and kafka-python's debug lines can hold credentials.
    for client in ("kafka", "confluent"):
        logging.getLogger(client).setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
