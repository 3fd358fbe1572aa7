"""Numbers as people read them: to the precision that their error supports."""

import math
from typing import Any

from streamer.report.evaluation import Json

UNKNOWN = "–"


def figure(value: float | None, stderr: float | None = None, signed: bool = False) -> str:
    if value is None:
        return UNKNOWN
    scale = stderr or abs(value) / 100 or 1.0
    digits = min(9, max(0, 1 - math.floor(math.log10(scale))))
    return f"{value:{'+' * signed},.{digits}f}"


def span(bounds: list[float] | None, stderr: float | None, signed: bool = False) -> str:
    return " to ".join(figure(bound, stderr, signed) for bound in bounds) if bounds else UNKNOWN


def with_error(estimate: Json) -> str:
    value, stderr = estimate["value"], estimate["stderr"]
    return figure(value, stderr) + ("" if stderr is None else f" ± {figure(stderr, stderr)}")


def ranked(report: Json) -> list[tuple[str, Json]]:
    def rank(item: tuple[str, Json]) -> Any:
        return item[1]["value"] is None, -(item[1]["value"] or 0)

    return sorted(report["policies"].items(), key=rank)


def grouped_warnings(report: Json) -> dict[tuple[str, str], list[str]]:
    """Each code and message, with the policies that it is about."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, entry in report["policies"].items():
        for warning in entry["warnings"]:
            groups.setdefault((warning["code"], warning["message"]), []).append(name)
    return groups
