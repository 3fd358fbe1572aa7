"""What commands print: the report on standard output, and progress on standard error."""

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streamer.errors import RunError
from streamer.offline.logs import Logs
from streamer.offline.replay import Rejections
from streamer.report.evaluation import Json

if TYPE_CHECKING:
    from rich.console import RenderableType

log = logging.getLogger(__name__)


def show(renderable: "RenderableType") -> None:
    from rich.console import Console

    encoding = sys.stdout.encoding or "utf-8"
    console = Console(width=None if sys.stdout.isatty() else 110)
    with console.capture() as capture:
        console.print(renderable)
    sys.stdout.write(capture.get().encode(encoding, "replace").decode(encoding))


def print_report(report: Json, as_json: bool) -> None:
    if as_json:
        print(json.dumps(report, indent=2, allow_nan=False))
    else:
        from streamer.publish.table import report_table

        show(report_table(report))


def explain_rejections(rejections: Rejections, report: Json) -> None:
    if report["rejected"]:
        reasons = "\n".join(rejections.describe(report["rejected_by_reason"]))
        log.warning("rejected %d records:\n%s", report["rejected"], reasons)


def require_events(report: Json) -> None:
    if not report["events"]:
        seen = report["rejected"] or report["skipped_by_reason"]
        raise RunError(
            f"no usable event: {'every record was rejected or skipped' if seen else 'there are no records'}"
        )


@contextmanager
def progress(logs: Logs, title: str, passes: int = 1) -> Iterator[None]:
    """Shows the logs being read, in a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    paths = [*logs.decisions, *logs.rewards]
    total = passes * sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None
    with Progress(
        *Progress.get_default_columns(), DownloadColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task(title, total=total)
        logs.progress = lambda count: bar.advance(task, count)
        yield
