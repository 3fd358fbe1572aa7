"""Count, mean and centred cross products of a vector."""

from typing import Self

import numpy as np
from msgspec import Struct

from state.arrays import Floats, padded, ratio


class Moments(Struct, frozen=True):
    """The shapes are [...], [..., d] and [..., d, d]; leading axes hold independent groups."""

    count: Floats
    mean: Floats
    scatter: Floats

    @classmethod
    def empty(cls, groups: tuple[int, ...], width: int) -> Self:
        return cls(np.zeros(groups), np.zeros((*groups, width)), np.zeros((*groups, width, width)))

    @classmethod
    def of(cls, rows: Floats, weights: Floats) -> Self:
        count = weights.sum()
        mean = weights @ rows / count
        centred = rows - mean
        return cls(np.asarray(count), mean, (centred.T * weights) @ centred)

    def widened(self, groups: tuple[int, ...], width: int) -> Self:
        """The same moments, had the new coordinates been 0 all along."""
        return type(self)(
            padded(self.count, groups),
            padded(self.mean, (*groups, width)),
            padded(self.scatter, (*groups, width, width)),
        )

    def __add__(self, other: Self) -> Self:
        width = max(self.mean.shape[-1], other.mean.shape[-1])
        groups = max(self.count.shape, other.count.shape)
        a, b = self.widened(groups, width), other.widened(groups, width)
        count = np.asarray(a.count + b.count)
        share = ratio(b.count, count)[..., None]
        gap = b.mean - a.mean
        between = (gap * share * a.count[..., None])[..., :, None] * gap[..., None, :]
        return type(self)(count, a.mean + gap * share, a.scatter + b.scatter + between)
