"""A cell: one partition's share of one batch. Cells are immutable and merge by addition."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from msgspec import Struct

from state.arrays import Floats
from state.sums import pool
from state.support import ActionSums, SupportedSums
from state.table import Table

# The variables summed for each policy, with w the importance weight, y the reward and f the model.
SCORE = 0  # φ = dm + w (y − f)
IPW = 1  # w y
DIRECT = 2  # dm = Σ e f
LIFT = 3  # φ − y
WEIGHT = 4  # w
DESIGN = 5  # q, the second moment of w that the logging policy implies
RESIDUAL = 6  # (w (y − f))²
UNSUPPORTED = 7  # the policy's mass on actions that the logger could not take
SNIPS = 8  # y, weighted by w
VARIABLES = 9


class BatchKey(NamedTuple):
    version: str
    bucket: float | None = None  # the start of its time bucket, in epoch seconds


class Cell(Struct, frozen=True):
    events: int
    estimated: int  # events whose propensity was estimated
    opened: int  # how many events the task had counted before this cell's first
    touched: int  # and at its latest
    first: float  # event times; +inf and -inf when the log has none
    last: float
    low: float  # the rewards' range
    high: float
    rewards: Floats
    policies: Table  # [policy, half, variable, field]
    by_action: dict[str, ActionSums]

    @classmethod
    def merge(cls, cells: Sequence[Self]) -> Self:
        if len(cells) == 1:
            return cells[0]
        return cls(
            events=sum(cell.events for cell in cells),
            estimated=sum(cell.estimated for cell in cells),
            opened=min(cell.opened for cell in cells),
            touched=max(cell.touched for cell in cells),
            first=min(cell.first for cell in cells),
            last=max(cell.last for cell in cells),
            low=min(cell.low for cell in cells),
            high=max(cell.high for cell in cells),
            rewards=pool(np.array([cell.rewards for cell in cells])),
            policies=Table.merge([cell.policies for cell in cells]),
            by_action=add_by_policy(cell.by_action for cell in cells),
        )


_Summable = TypeVar("_Summable", ActionSums, SupportedSums)


def add_by_policy(parts: Iterable[Mapping[str, _Summable]]) -> dict[str, _Summable]:
    total: dict[str, _Summable] = {}
    for part in parts:
        for policy, sums in part.items():
            total[policy] = total[policy] + sums if policy in total else sums
    return total
