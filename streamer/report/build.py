"""The report and the batch record, as plain JSON values. What is not known is None."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from state import cell
from state.cell import BatchKey, Cell
from state.sums import MEAN, pool
from state.table import Table
from streamer.engine.setup import Setup
from streamer.estimators.estimate import Estimate
from streamer.estimators.paper import mean_of_events
from streamer.report.evaluation import UNKNOWN, Evaluation, Json, estimator_names
from streamer.report.history import History
from streamer.report.warnings import BIASING, warnings

SCHEMA = 1
VERDICTS = {
    "better": "better than served",
    "worse": "worse than served",
    "undecided": "too early to say",
    "unreliable": "see the warnings",
}


def build_report(setup: Setup, history: History) -> Json:
    config, heads = setup.config, history.heads
    recent = history.recent(config.estimation.window)
    evaluations = [Evaluation.of(config, history, policy) for policy in setup.ids]
    policies = {
        policy.name: _policy(setup, evaluation, Evaluation.of(config, recent, policy.id))
        for policy, evaluation in zip(setup.policies, evaluations, strict=True)
    }
    tables = [head.versus for head in heads if head.versus is not None]
    if setup.baseline is not None and (baseline := evaluations[setup.baseline]) and tables:
        differences = Table.merge(tables).select(setup.versus_ids)
        for entry, evaluation, sums in zip(policies.values(), evaluations, differences, strict=True):
            if evaluation is not None and evaluation is not baseline:
                entry["baseline_lift"] = evaluation.versus(baseline, sums)
    rejected = _summed(head.rejected for head in heads)
    outcomes = {"matched": 0, "late": 0, "unmatched": 0} | _summed(head.joined for head in heads)
    return {
        "schema": SCHEMA,
        "name": config.name,
        "events": history.events,
        "rejected": sum(rejected.values()),
        "batches": history.count,
        "logged": mean_of_events(history.rewards)._asdict(),
        "policies": policies,
        "confidence": config.estimation.confidence,
        "baseline": config.estimation.baseline,
        "max_weight": config.estimation.max_weight,
        "estimated_propensities": sum(c.estimated for c in history.cells) / history.events
        if history.events
        else None,
        "rejected_by_reason": rejected,
        "skipped_by_reason": _summed(head.skipped for head in heads),
        "lost_offsets": sum(head.lost for head in heads),
        "rewards": outcomes | {"pending": sum(head.pending for head in heads)} if config.rewards else None,
        "last_event": iso(max((c.last for c in history.cells), default=-math.inf)),
    }


def _policy(setup: Setup, evaluation: Evaluation | None, recent: Evaluation | None) -> Json:
    events, since = evaluation.history.counted(evaluation.policy) if evaluation else (0, math.inf)
    entry = {
        "estimator": setup.config.headline,
        **_summary(setup, evaluation),
        "baseline_lift": None,
        "warnings": warnings(evaluation) if evaluation else [],
        "events": events,
        "effective_events": evaluation.effective if evaluation else None,
        "mean_weight": float(evaluation.series.total[cell.WEIGHT, MEAN]) if evaluation else None,
        "since": iso(since),
        "recent": {"batches": len(recent.series.places) if recent else 0, **_summary(setup, recent)},
    }
    # A window forgets, so nothing that it gives holds at every look.
    del entry["recent"]["anytime"], entry["recent"]["lift"]["anytime"]
    return entry | {"verdict": _verdict(entry)}


def _summary(setup: Setup, evaluation: Evaluation | None) -> Json:
    names = estimator_names(setup.config)
    return {
        **(evaluation.headline() if evaluation else UNKNOWN),
        "lift": evaluation.lift() if evaluation else dict(UNKNOWN),
        "estimators": {
            name: (evaluation.estimate(name) if evaluation else Estimate())._asdict() for name in names
        },
    }


def _verdict(entry: Json) -> str:
    if any(warning["code"] in BIASING for warning in entry["warnings"]):
        return "unreliable"
    low, high = entry["lift"]["anytime"] or (0, 0)
    return "better" if low > 0 else "worse" if high < 0 else "undecided"


def batch_record(setup: Setup, key: BatchKey, batch: Cell, partial: bool) -> Json:
    scores = pool(batch.policies.select(setup.ids).swapaxes(0, 1))[:, cell.SCORE]
    return {
        "schema": SCHEMA,
        "name": setup.config.name,
        "batch": batch_name(key),
        "version": key.version or None,
        "bucket": None if key.bucket is None else iso(key.bucket),
        "events": batch.events,
        "partial": partial,
        "first_event": iso(batch.first),
        "last_event": iso(batch.last),
        "logged": mean_of_events(batch.rewards)._asdict(),
        "policies": {
            p.name: mean_of_events(s)._asdict() for p, s in zip(setup.policies, scores, strict=True)
        },
    }


def batch_name(key: BatchKey) -> str:
    return key.version if key.bucket is None else f"{key.version}@{iso(key.bucket)}"


def iso(seconds: float) -> str | None:
    return (
        datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
        if math.isfinite(seconds)
        else None
    )


def _summed(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    return dict(sorted(sum(map(Counter, counts), Counter[str]()).items()))
