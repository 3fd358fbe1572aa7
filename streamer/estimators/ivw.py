"""`ivw`: inverse-variance weights, with each variance predicted from the batch's design.

A batch that happened to draw no click has a low mean and a low sample variance, so weighing by
sample variances biases the estimate. Here each half of a batch is weighed by the *other* half's
mean q, the second moment of the importance weight, which says nothing about its own rewards.
"""

import math
from typing import NamedTuple

import numpy as np

from state.arrays import Floats, ratio
from state.cell import DESIGN, DIRECT, RESIDUAL, SCORE, WEIGHT
from state.sums import COUNT, COUNT2, MEAN, effective, pool, scatter_about, variance
from streamer.estimators.estimate import Estimate


class Weighted(NamedTuple):
    estimate: Estimate
    effective: float  # on-policy events that would be as informative
    shares: Floats  # [batch, half]: each half's share of the estimate
    variances: Floats  # [batch, half]: the predicted variance of one score


def ivw(halves: Floats, reward_range: float) -> Weighted:
    """`halves` is [batch, half, variable, field]."""
    total = pool(halves.reshape(-1, *halves.shape[2:]))
    score, design = halves[:, :, SCORE], np.maximum(1, halves[:, :, DESIGN, MEAN])
    predicted = _predicted_design(design, effective(score))
    residual = total[RESIDUAL, MEAN] / max(1, total[DESIGN, MEAN])
    variances = residual * predicted + variance(total[DIRECT]) + (1e-6 * reward_range) ** 2
    weights = variances.min() / variances
    weights /= (weights * score[..., COUNT]).sum()
    shares = weights * score[..., COUNT]
    value = float((shares * score[..., MEAN]).sum())
    seen = float((weights**2 * scatter_about(score, value)).sum())
    stderr = math.sqrt(seen + unseen_variance(halves, weights, reward_range))
    return Weighted(Estimate(value, stderr), _effective_events(halves, weights), shares, variances)


def unseen_variance(halves: Floats, weights: Floats | float, reward_range: float) -> float:
    """What the events of large weight that have not been drawn would add. `weights` is each event's share.

    The first term stands for two such events. The second grows as the importance weights fall short
    of their expected mean of 1, which shows that some are missing. Both fade faster than the variance.
    """
    design = halves[:, :, DESIGN]
    sizes = design[..., COUNT]

    def mean(variable: int, by: Floats) -> float:
        return float((by * halves[:, :, variable, MEAN]).sum() / by.sum())

    typical = max(1.0, mean(DESIGN, sizes))
    # A tiny half's own q is one event's w², which would blow up when squared.
    events = effective(design)
    steadied = np.maximum(1, (events * design[..., MEAN] + 20 * typical) / (events + 20))
    jumps = weights * steadied * ratio(design[..., COUNT2], sizes)
    two_events = 2 * reward_range**2 * float((sizes * jumps**2).sum() / sizes.sum())
    shortfall = max(0.0, 1 - mean(WEIGHT, weights * sizes))
    fading = 500 / (1000 + _effective_events(halves, weights))
    return two_events + fading * mean(RESIDUAL, sizes) / typical * shortfall**2


def _effective_events(halves: Floats, weights: Floats | float) -> float:
    design = halves[:, :, DESIGN]
    return float(1 / (weights**2 * design[..., COUNT2] * np.maximum(1, design[..., MEAN])).sum())


def _predicted_design(design: Floats, sizes: Floats) -> Floats:
    """Each half's q, from the other half's, shrunk towards the mean by how little halves agree."""
    logs = np.log(design)
    paired = ratio(sizes.prod(axis=1), sizes.sum(axis=1))
    if np.count_nonzero(paired) < 3:
        return np.full(design.shape, math.exp(logs.mean()))
    trust = paired / (paired + 50)
    trust /= trust.sum()
    centre = float(trust @ logs.mean(axis=1))
    signal = max(0.0, float(trust @ (logs - centre).prod(axis=1)))
    noise = float(trust @ (paired * (logs[:, 0] - logs[:, 1]) ** 2))
    other = sizes[:, ::-1]
    reliability = ratio(signal * other, signal * other + noise) ** 2
    return np.asarray(np.exp(centre + reliability * (logs[:, ::-1] - centre)))
