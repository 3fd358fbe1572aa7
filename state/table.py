"""Sums by policy. Policies come and go, so tables align on their ids when they merge."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from msgspec import Struct

from state.arrays import Floats
from state.sums import pool


class Table(Struct, frozen=True):
    """`sums[i]` belongs to the policy `ids[i]`."""

    ids: tuple[str, ...]
    sums: Floats

    def select(self, ids: tuple[str, ...]) -> Floats:
        """The sums of these policies, in this order; empty sums for one that the table lacks."""
        if ids == self.ids:
            return self.sums
        chosen = np.zeros((len(ids), *self.sums.shape[1:]))
        for row, policy in enumerate(ids):
            if policy in self.ids:
                chosen[row] = self.sums[self.ids.index(policy)]
        return chosen

    @classmethod
    def merge(cls, tables: Sequence[Self]) -> Self:
        ids = tuple(dict.fromkeys(policy for table in tables for policy in table.ids))
        return cls(ids, pool(np.array([table.select(ids) for table in tables])))
