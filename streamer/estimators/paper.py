"""The estimators of Kato and Kaneko, "Off-Policy Evaluation of Bandit Algorithm from Dependent Samples
under Batch Update Policy". Each takes the sums of one variable, by batch: [batch, field].

Batch b has n_b events, mean m_b and variance s²_b, and v_b(θ) = s²_b + (m_b − θ)².
"""

import math

import numpy as np

from state.arrays import Floats
from state.sums import COUNT, COUNT2, MEAN, effective, pool, scatter_about, variance
from streamer.estimators.estimate import Estimate


def mean_of_events(total: Floats) -> Estimate:
    """`a2ipw`, `snips` and the logged value, from sums already pooled over batches."""
    if total[COUNT] <= 0:
        return Estimate()
    return Estimate(float(total[MEAN]), math.sqrt(scatter_about(total, total[MEAN])) / float(total[COUNT]))


def mean_of_batches(batches: Floats, multiplicity: Floats) -> Estimate:
    """`pba2ipw` and `badaipw`. The archive has the multiplicity of the batches folded into it."""
    shares = multiplicity / multiplicity.sum()
    value = float(shares @ batches[:, MEAN])
    return Estimate(value, math.sqrt(shares**2 @ (_spread(batches, value) / effective(batches))))


def efficient(
    batches: Floats,
    multiplicity: Floats,
    steps: int,
    spread_from: Floats | None = None,
    extra: Floats | float = 0,
) -> Estimate:
    """`eba2ipw`: weights of n_b / v_b(θ), iterated from equal weights.

    `spread_from` takes v_b from other scores of the same events (EBA2IPW′), and `extra` is added
    to it (the stabilised weights).
    """
    source = batches if spread_from is None else spread_from
    start = mean_of_batches(batches, multiplicity)
    if steps == 1:
        return start
    value, sizes = start.value or 0.0, effective(batches)
    for _ in range(steps - 1):
        weights = sizes / (_floored(source, value) + extra)
        value = float(weights @ batches[:, MEAN] / weights.sum())
    spread = _floored(source, value)
    weights = sizes / (spread + extra)
    return Estimate(value, math.sqrt((weights / weights.sum()) ** 2 @ (spread / sizes)))


def _spread(batches: Floats, value: float) -> Floats:
    return np.asarray(scatter_about(batches, value) / batches[:, COUNT2])


def _floored(batches: Floats, value: float) -> Floats:
    """The floor lies above rounding error, so that batches of constant scores weigh alike."""
    floor = 1e-12 * float(variance(pool(batches))) + (1e-13 * value) ** 2 + 1e-30
    return np.maximum(_spread(batches, value), floor)
