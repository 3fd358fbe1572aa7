"""Prometheus metrics. An unknown value is an absent series, and no label's value comes from an event."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streamer.events.records import REASONS, SKIPS
from streamer.publish.status import Status
from streamer.report.build import VERDICTS
from streamer.report.evaluation import Json
from streamer.report.warnings import CHECKS

Sample = tuple[str, dict[str, str], float | None]

HELP = {
    "policy_value": "A policy's estimated reward per event, by estimator.",
    "policy_value_stderr": "The standard error of ope_policy_value.",
    "policy_headline": "A policy's estimated reward per event, by the headline estimator.",
    "policy_interval": "The bounds of the headline estimate's fixed and anytime intervals.",
    "policy_lift": "A policy's value minus that of what was served, or of the baseline.",
    "policy_lift_stderr": "The standard error of ope_policy_lift.",
    "policy_lift_interval": "The bounds of the lift's fixed and anytime intervals.",
    "policy_recent_value": "The headline estimate over the latest batches.",
    "policy_recent_value_stderr": "The standard error of ope_policy_recent_value.",
    "policy_effective_events": "Events of the policy itself that would be as informative as the log.",
    "policy_mean_weight": "The mean importance weight, which should be near 1.",
    "policy_warning": "1 while the warning holds.",
    "policy_verdict": "1 for the policy's present verdict against what was served.",
    "logged_value": "The mean reward really served.",
    "logged_value_stderr": "The standard error of ope_logged_value.",
    "events_total": "Events counted.",
    "events_rejected_total": "Records rejected.",
    "events_skipped_total": "Records that are not events, or that repeat one.",
    "batches": "Batches seen.",
    "rewards_total": "Reward records, by outcome.",
    "decisions_pending": "Decisions that wait for rewards.",
    "estimated_propensities_ratio": "The share of events whose propensity was estimated.",
    "offsets_lost_total": "Input offsets skipped because retention deleted them.",
    "last_event_timestamp_seconds": "The time of the latest event counted.",
    "input_lag_records": "Input offsets not yet committed, over all partitions.",
    "replica_ready": "1 when this replica is ready.",
    "replica_leader": "1 when this replica writes the output topics.",
    "replica_partitions": "Input partitions that this replica works on.",
    "replica_commits_total": "Transactions that this replica committed.",
    "replica_aborts_total": "Transactions that this replica aborted.",
    "replica_reconnects_total": "Times that this replica lost the broker, or failed to reach it.",
    "replica_state_bytes_total": "Bytes that this replica wrote to the state topics, before compression.",
    "replica_last_commit_timestamp_seconds": "When this replica last committed.",
}


class _Collector:
    def __init__(self, experiment: str, samples: Iterable[Sample]) -> None:
        self._families: dict[str, Metric] = {}
        for name, labels, value in samples:
            if value is None:
                continue
            if name not in self._families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                self._families[name] = kind(f"ope_{name}", HELP[name])
            self._families[name].add_sample(f"ope_{name}", {"experiment": experiment, **labels}, float(value))

    def collect(self) -> Iterable[Metric]:
        return self._families.values()


def exposition(experiment: str, status: Status) -> bytes:
    snapshot = status.snapshot
    return generate_latest(
        _Collector(experiment, [*(_shared(snapshot.report) if snapshot else ()), *_own(status)])
    )


def _own(status: Status) -> Iterator[Sample]:
    yield "input_lag_records", {}, status.lag
    yield "replica_ready", {}, status.waiting_for is None
    yield "replica_leader", {}, status.leader
    yield "replica_partitions", {}, status.partitions
    yield "replica_commits_total", {}, status.commits
    yield "replica_aborts_total", {}, status.aborts
    yield "replica_reconnects_total", {}, status.reconnects
    yield "replica_state_bytes_total", {}, status.state_bytes
    yield "replica_last_commit_timestamp_seconds", {}, status.last_commit


def _shared(report: Json) -> Iterator[Sample]:
    yield "events_total", {}, report["events"]
    # Each reason is there from the start, since rate() cannot see a counter's first step.
    for kind, reasons in (("rejected", REASONS), ("skipped", SKIPS)):
        for reason, count in (dict.fromkeys(reasons, 0) | report[f"{kind}_by_reason"]).items():
            yield f"events_{kind}_total", {"reason": reason}, count
    yield "batches", {}, report["batches"]
    yield "offsets_lost_total", {}, report["lost_offsets"]
    yield "estimated_propensities_ratio", {}, report["estimated_propensities"]
    yield from _estimate("logged_value", {}, report["logged"])
    if report["last_event"]:
        yield "last_event_timestamp_seconds", {}, datetime.fromisoformat(report["last_event"]).timestamp()
    if rewards := report["rewards"]:
        yield "decisions_pending", {}, rewards["pending"]
        for outcome in ("matched", "late", "unmatched"):
            yield "rewards_total", {"outcome": outcome}, rewards[outcome]
    for name, entry in report["policies"].items():
        if entry["events"]:
            yield from _policy({"policy": name}, entry)


def _policy(labels: dict[str, str], entry: Json) -> Iterator[Sample]:
    for estimator, estimate in entry["estimators"].items():
        yield from _estimate("policy_value", labels | {"estimator": estimator}, estimate)
    yield "policy_headline", labels, entry["value"]
    yield from _intervals("policy_interval", labels, entry)
    for against, lift in (("served", entry["lift"]), ("baseline", entry["baseline_lift"])):
        if lift is not None:
            yield from _estimate("policy_lift", labels | {"against": against}, lift)
            yield from _intervals("policy_lift_interval", labels | {"against": against}, lift)
    yield from _estimate("policy_recent_value", labels, entry["recent"])
    yield "policy_effective_events", labels, entry["effective_events"]
    yield "policy_mean_weight", labels, entry["mean_weight"]
    raised = {warning["code"] for warning in entry["warnings"]}
    for code in CHECKS:
        yield "policy_warning", labels | {"code": code}, code in raised
    for verdict in VERDICTS:
        yield "policy_verdict", labels | {"verdict": verdict}, verdict == entry["verdict"]


def _estimate(name: str, labels: dict[str, str], estimate: Json) -> Iterator[Sample]:
    yield name, labels, estimate["value"]
    yield f"{name}_stderr", labels, estimate["stderr"]


def _intervals(name: str, labels: dict[str, str], entry: Json) -> Iterator[Sample]:
    for kind, bounds in (("fixed", entry["interval"]), ("anytime", entry["anytime"])):
        for bound, value in zip(("lower", "upper"), bounds or (), strict=False):
            yield name, labels | {"kind": kind, "bound": bound}, value
