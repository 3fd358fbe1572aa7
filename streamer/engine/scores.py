"""The doubly robust score, and the sums that a cell keeps of it.

With policy e, logged action A, its propensity p, reward y and frozen model f:

    w = e(A|x) / p        dm = Σ_a e(a|x) f(a, x)        φ = dm + w (y − f(A, x))
"""

from typing import NamedTuple

import numpy as np

from state import cell
from state.arrays import Floats, Ints
from state.moments import Moments
from state.sums import FIELDS, summarise
from state.support import ActionSums
from streamer import limits
from streamer.events.columns import Events

_CACHED_SCORES = 8192


class Terms(NamedTuple):
    """Each is [policy, event], but for the last, which is [event]."""

    weight: Floats
    direct: Floats
    design: Floats
    unsupported: Floats
    residual: Floats

    @property
    def score(self) -> Floats:
        return self.direct + self.weight * self.residual


def terms(events: Events, predictions: Floats, max_weight: float | None) -> Terms:
    each = np.arange(len(events))
    weight, direct, design, unsupported = np.zeros((4, len(events.targets), len(events)))
    inverse, closed = _inverse_logging(events)
    for i, target in enumerate(events.targets):
        weight[i] = (
            target[events.action] if target.ndim == 1 else target[each, events.action]
        ) / events.propensity
        direct[i] = _dot(predictions, target)
        if inverse is not None and closed is not None:
            ratios = None if max_weight is None else np.minimum(target * inverse, max_weight)
            design[i] = _dot(inverse, target * target) if ratios is None else _dot(ratios, target)
            unsupported[i] = _dot(closed, target)
    if max_weight is not None:
        np.minimum(weight, max_weight, out=weight)
    known = False if events.logging is None else ~np.isnan(events.logging[:, 0])
    design = np.where(known, design, weight * weight)
    return Terms(weight, direct, design, unsupported, events.reward - predictions[each, events.action])


def cell_sums(terms: Terms, events: Events, group: Ints, groups: int) -> tuple[Floats, Floats]:
    """For each group: sums of shape [policy, variable, field], and the sums of its rewards."""
    order = np.argsort(group.astype(np.uint8), kind="stable")
    sizes = np.bincount(group, minlength=groups)
    filled = np.flatnonzero(sizes)
    starts = (np.cumsum(sizes) - sizes)[filled]
    reward, residual = events.reward[order], terms.residual[order]
    counts = None if events.weight is None else events.weight[order]

    sums = np.zeros((len(terms.weight), cell.VARIABLES, groups, FIELDS))
    rewards = np.zeros((groups, FIELDS))
    rewards[filled] = summarise(reward, starts, counts)
    # A few policies at a time, so that their values stay in the processor's cache.
    step = max(1, _CACHED_SCORES // len(order))
    for some in (slice(first, first + step) for first in range(0, len(sums), step)):
        weight = terms.weight[some].take(order, axis=1)
        values = np.empty((len(weight), cell.SNIPS, len(order)))
        values[:, cell.WEIGHT] = weight
        values[:, cell.DIRECT] = terms.direct[some].take(order, axis=1)
        values[:, cell.DESIGN] = terms.design[some].take(order, axis=1)
        values[:, cell.UNSUPPORTED] = terms.unsupported[some].take(order, axis=1)
        correction = weight * residual
        np.add(values[:, cell.DIRECT], correction, out=values[:, cell.SCORE])
        np.subtract(values[:, cell.SCORE], reward, out=values[:, cell.LIFT])
        np.multiply(weight, reward, out=values[:, cell.IPW])
        np.multiply(correction, correction, out=values[:, cell.RESIDUAL])
        sums[some, : cell.SNIPS, filled] = summarise(values, starts, counts)
        importance = weight if counts is None else weight * counts
        sums[some, cell.SNIPS, filled] = summarise(np.broadcast_to(reward, weight.shape), starts, importance)
    return sums.transpose(2, 0, 1, 3), rewards


def action_sums(events: Events, predictions: Floats, terms: Terms, rows: Ints) -> list[ActionSums]:
    """For each policy, the score of these rows split by action: e(a|x) f(a, x), plus w (y − f) at A."""
    part = events.take(rows)
    counts = np.ones(len(rows)) if part.weight is None else part.weight
    inverse, closed = _inverse_logging(part)
    if inverse is None or closed is None:
        return []
    result = []
    for target, weight in zip(part.targets, terms.weight[:, rows], strict=True):
        direct = target * predictions[rows]
        scores = direct.copy()
        scores[np.arange(len(rows)), part.action] += weight * terms.residual[rows]
        design, blocked = counts @ (target * target * inverse), counts @ ((target > 0) * closed)
        moments = Moments.of(scores, counts), Moments.of(direct, counts)
        result.append(ActionSums(*moments, design, blocked, float(counts.max())))
    return result


def _inverse_logging(events: Events) -> tuple[Floats, Floats] | tuple[None, None]:
    """1 / logging(a|x) where the logger could take a; and 1 where it could not."""
    if events.logging is None:
        return None, None
    usable = events.logging >= limits.SMALLEST_PROPENSITY
    inverse = 1 / np.where(usable, events.logging, np.inf)
    return inverse, (events.logging < limits.SMALLEST_PROPENSITY).astype(np.float64)


def _dot(matrix: Floats, target: Floats) -> Floats:
    return np.asarray(matrix @ target if target.ndim == 1 else np.einsum("na,na->n", matrix, target))
