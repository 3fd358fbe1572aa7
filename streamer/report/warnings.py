"""Signs that an estimate should not be trusted, each with what to do about it."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from state import cell
from state.arrays import Floats, padded
from state.sums import COUNT, COUNT2, MEAN, effective, scatter_about, variance
from streamer.estimators.estimate import ENOUGH_EVENTS
from streamer.report.evaluation import Evaluation, Json


def warnings(evaluation: Evaluation) -> list[Json]:
    messages = {code: check(evaluation) for code, check in CHECKS.items()}
    return [{"code": code, "message": message} for code, message in messages.items() if message]


def _low_overlap(e: Evaluation) -> str | None:
    if e.effective >= ENOUGH_EVENTS * (1 - 1e-9):
        return None
    return (
        f"The log is worth only about {e.effective + 1e-6:.0f} events of this policy, so there is no anytime "
        "interval yet. Wait for more traffic, or explore more where this policy acts."
    )


def _mean_weight(e: Evaluation) -> str | None:
    total = e.series.total
    mean, expected = total[cell.WEIGHT, MEAN], 1 - total[cell.UNSUPPORTED, MEAN]
    spread = max(variance(total[cell.WEIGHT]), total[cell.DESIGN, MEAN] - 1)
    events = float(effective(total[cell.WEIGHT]))
    # Weights are skewed: their mean falls short more easily than a normal law allows.
    chance = 4 * math.sqrt(spread / events) + 4 * (1 + spread) / events
    if abs(mean - expected) <= max(0.03, chance) or (e.config.estimation.max_weight and mean < expected):
        return None
    return (
        f"The mean importance weight is {mean:.3g}, and should be {expected:.3g}. Check that the logged "
        "propensity is the probability of the action really served, that no events are filtered by action, "
        "and that the logger does sometimes act as this policy would."
    )


def _unsupported_actions(e: Evaluation) -> str | None:
    names = e.config.action_names
    if e.supported is not None and e.config.headline == "ba2ipwis":
        return _never_taken([names[a] for a in e.supported.missing if a < len(names)], "no batch supports")
    if (share := e.series.total[cell.UNSUPPORTED, MEAN]) > 1e-3:
        return (
            f"{share:.1%} of this policy's choices had no chance under the logger, and rest on the model "
            "alone. Explore those actions, or set estimation.partial_support if other batches do."
        )
    mass, taken = np.zeros((2, len(names)))
    for usage in e.history.usages(e.policy):
        mass += padded(usage.mass[: len(names)], mass.shape)
        taken += padded(usage.taken[: len(names)], mass.shape)
    never = (taken == 0) & (mass > 0)
    if taken.sum() < max(500, 50 * len(names)) or mass[never].sum() <= 0.005 * mass.sum():
        return None
    return _never_taken([names[a] for a in np.flatnonzero(never)], "the logger has never taken")


def _never_taken(names: list[str], cause: str) -> str | None:
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    advice = "Explore them, or take them out of the policy."
    return f"This policy takes actions that {cause}: {listed}. {advice}" if names else None


def _drift(e: Evaluation) -> str | None:
    """Cochran's Q, over single batches and over ten stretches of them."""
    if e.config.estimation.partial_support and e.series.total[cell.UNSUPPORTED, MEAN] > 0:
        return None
    score, value = e.series.halves[:, :, cell.SCORE], e.weighted.estimate.value or 0.0
    per_event = e.weighted.shares / np.maximum(score[..., COUNT], 1)
    excess = (e.weighted.shares * (score[..., MEAN] - value)).sum(axis=1)
    predicted = (per_event**2 * score[..., COUNT2] * e.weighted.variances).sum(axis=1)
    # One rare large weight moves a mean by more than was predicted, and its sample variance with it.
    sampled = (per_event**2 * scatter_about(score, score[..., MEAN])).sum(axis=1)
    sampled = np.where(score[..., COUNT].sum(axis=1) < 30, np.maximum(sampled, excess**2), sampled)
    stretch = np.arange(len(excess)) * min(10, len(excess)) // len(excess)
    grouped = (np.bincount(stretch, column).astype(float) for column in (excess, predicted, sampled))
    if max(_surprise(excess, predicted, sampled), _surprise(*grouped)) < 3.3:
        return None
    return (
        "Batches disagree by more than chance, so this policy's value is changing. "
        "The overall figure is a weighted average of the past; read `recent` for the present."
    )


def _surprise(excess: Floats, predicted: Floats, sampled: Floats) -> float:
    """The chi-squared statistic as a normal deviate, by Wilson and Hilferty's cube root."""
    if (degrees := len(excess) - 1) < 1:
        return 0.0
    statistic = float((excess**2 / np.maximum(predicted, sampled)).sum())
    return (math.cbrt(statistic / degrees) - 1 + 2 / (9 * degrees)) / math.sqrt(2 / (9 * degrees))


def _eba2ipw_disagrees(e: Evaluation) -> str | None:
    (value, stderr), other = e.weighted.estimate, e.estimate("eba2ipw").value
    if value is None or stderr is None or other is None or abs(other - value) <= 3 * stderr:
        return None
    return (
        f"eba2ipw ({other:.3g}) is far from ivw ({value:.3g}). It favours batches that drew few rewards or "
        "few large weights; do not use it on this log."
    )


def _out_of_range(e: Evaluation) -> str | None:
    value, (low, high) = e.estimate(e.config.headline).value, e.history.bounds
    slack = 1e-9 * max(abs(low), abs(high))
    if value is None or low - slack <= value <= high + slack:
        return None
    return (
        f"The estimate {value:.3g} is outside the rewards' range, {low:.3g} to {high:.3g}. "
        "A few large weights dominate: check the smallest propensities, and wait for more traffic."
    )


def _version_churn(e: Evaluation) -> str | None:
    if e.history.count < 30 or e.history.events >= 3 * e.history.count:
        return None
    return (
        "The version changes with almost every event, so batches cannot be weighed. "
        "Point events.fields.version at the deployed policy's version, or batch by time alone."
    )


def _version_constant(e: Evaluation) -> str | None:
    if e.history.count > 1 or e.history.events < 10_000:
        return None
    return (
        "All events are in one batch, so no learned reward model has been put to use. "
        "Check events.fields.version, or set batches.every."
    )


def _clipped_weights(e: Evaluation) -> str | None:
    if (most := e.config.estimation.max_weight) is None:
        return None
    return f"Weights are clipped at {most:g}, a bias that no interval covers. Remove estimation.max_weight."


def _reward_share(e: Evaluation, outcome: str) -> float:
    outcomes = sum((Counter(head.joined) for head in e.history.heads), Counter[str]())
    return outcomes[outcome] / outcomes.total() if outcomes[outcome] >= 10 else 0.0


def _unmatched_rewards(e: Evaluation) -> str | None:
    if (share := _reward_share(e, "unmatched")) <= 0.1:
        return None
    return (
        f"{share:.0%} of rewards matched no decision. Check the partitioning: both topics must be keyed by "
        "the id, with one partitioner. Other causes are different ids, and rewards over two waits late."
    )


def _late_rewards(e: Evaluation) -> str | None:
    if (share := _reward_share(e, "late")) <= 0.1:
        return None
    return (
        f"{share:.0%} of rewards came after their decision was counted. Raise rewards.wait or rewards.idle."
    )


CHECKS: dict[str, Callable[[Evaluation], str | None]] = {
    "low_overlap": _low_overlap,
    "mean_weight": _mean_weight,
    "unsupported_actions": _unsupported_actions,
    "drift": _drift,
    "eba2ipw_disagrees": _eba2ipw_disagrees,
    "out_of_range": _out_of_range,
    "version_churn": _version_churn,
    "version_constant": _version_constant,
    "clipped_weights": _clipped_weights,
    "unmatched_rewards": _unmatched_rewards,
    "late_rewards": _late_rewards,
}
# Any of these means that the interval may be centred on the wrong number.
BIASING = frozenset(
    ["mean_weight", "unsupported_actions", "out_of_range", "clipped_weights", "unmatched_rewards"]
)
