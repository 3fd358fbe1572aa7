"""An estimate, and its two intervals."""

import math
from statistics import NormalDist
from typing import NamedTuple

# The anytime interval rests on a central limit theorem, which needs this many effective events.
ENOUGH_EVENTS = 200
_TIGHTEST_AT = 10_000


class Estimate(NamedTuple):
    value: float | None = None
    stderr: float | None = None


def fixed_interval(estimate: Estimate, confidence: float) -> list[float] | None:
    """Right for one look, at a time chosen beforehand."""
    return _around(estimate, NormalDist().inv_cdf((1 + confidence) / 2))


def anytime_interval(
    estimate: Estimate, confidence: float, events: float, effective: float
) -> list[float] | None:
    """Right at every look at once: the asymptotic confidence sequence of Waudby-Smith et al.,
    "Time-uniform central limit theory and asymptotic confidence sequences".
    """
    if effective < ENOUGH_EVENTS * (1 - 1e-9):
        return None
    alpha, best = 1 - confidence, 1.0
    for _ in range(40):
        best = math.log1p(best) - 2 * math.log(alpha)
    u = best * events / _TIGHTEST_AT
    return _around(estimate, math.sqrt(2 * (1 + 1 / u) * math.log(math.sqrt(u + 1) / alpha)))


def _around(estimate: Estimate, radius: float) -> list[float] | None:
    if estimate.value is None or not estimate.stderr:
        return None
    return [estimate.value - radius * estimate.stderr, estimate.value + radius * estimate.stderr]
