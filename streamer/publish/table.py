"""The report for a terminal."""

from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from streamer.publish.figures import figure, grouped_warnings, ranked, span, with_error
from streamer.report.build import VERDICTS
from streamer.report.evaluation import Json

_COLOURS = {"better": "green", "worse": "red", "undecided": "", "unreliable": "yellow"}


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """Every cell is plain text, so that a name is never read as markup."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, heading in enumerate(headings):
        grid.add_column(Text(heading), justify="right" if i else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
    return grid


def report_table(report: Json) -> RenderableType:
    return Group(*_parts(report))


def _parts(report: Json) -> Iterator[RenderableType]:
    policies = ranked(report)
    counts = f"{report['events']:,} events in {report['batches']:,} batches, {report['rejected']:,} rejected"
    yield Text(f"{report['name']}: {counts}. Served: {with_error(report['logged'])}", "bold")
    headings = [
        "policy",
        policies[0][1]["estimator"],
        f"{100 * report['confidence']:g}% interval",
        "lift",
        "verdict",
    ]
    yield table(headings, (_row(name, entry) for name, entry in policies))
    for start in range(0, len(policies), 3):
        some = policies[start : start + 3]
        rows = (
            [name, *(with_error(e["estimators"][name]) for _, e in some)] for name in some[0][1]["estimators"]
        )
        yield table(["estimator", *(name for name, _ in some)], rows)
    if lifts := [(name, entry["baseline_lift"]) for name, entry in policies if entry["baseline_lift"]]:
        rows = ([name, with_error(lift), span(lift["anytime"], lift["stderr"], True)] for name, lift in lifts)
        yield table(["policy", f"lift over {report['baseline']}", "anytime interval"], rows)
    if report["estimated_propensities"]:
        yield Text(f"Propensities were estimated for {report['estimated_propensities']:.0%} of the events.")
    for title, found in (("Skipped", report["skipped_by_reason"]), ("Rewards", report["rewards"])):
        if found and any(found.values()):
            yield Text(f"{title}: " + ", ".join(f"{count:,} {name}" for name, count in found.items()))
    for (code, message), names in grouped_warnings(report).items():
        yield Text.assemble((f"{code} ({', '.join(names)}): ", "yellow"), message)


def _row(name: str, entry: Json) -> list[str | Text]:
    lift, stderr = entry["lift"], entry["stderr"]
    verdict = Text(VERDICTS[entry["verdict"]], _COLOURS[entry["verdict"]])
    return [
        name,
        figure(entry["value"], stderr),
        span(entry["interval"], stderr),
        figure(lift["value"], lift["stderr"], True),
        verdict,
    ]
