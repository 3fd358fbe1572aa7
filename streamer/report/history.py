"""Every partition's ledger, merged by batch."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from state.archive import Archive, count_batches
from state.arrays import Floats
from state.cell import SCORE, VARIABLES, BatchKey, Cell
from state.ledger import Head, Ledger, Usage
from state.sums import COUNT, FIELDS, pool
from state.support import SupportedSums


@dataclass(frozen=True)
class Series:
    """One policy's sums: the archive's strata, if it has any, and then its batches in order."""

    halves: Floats  # [row, half, variable, field]
    strata: int
    folded: float  # how many batches the strata hold
    places: list[int]  # of its batches, in the history

    @cached_property
    def batches(self) -> Floats:
        """[batch, variable, field], with the archive as one batch."""
        whole = pool(self.halves.swapaxes(0, 1))
        return (
            np.concatenate([pool(whole[: self.strata])[None], whole[self.strata :]]) if self.strata else whole
        )

    @cached_property
    def multiplicity(self) -> Floats:
        return np.array([self.folded] * bool(self.strata) + [1.0] * len(self.places))

    @cached_property
    def total(self) -> Floats:
        return pool(self.batches)


@dataclass(frozen=True)
class History:
    batches: dict[BatchKey, Cell]  # in order of their first events
    archive: Archive | None = None
    count: int = 0  # batches, folded ones included
    heads: list[Head] = field(default_factory=list)

    @cached_property
    def cells(self) -> list[Cell]:
        return [*([self.archive.total] if self.archive else []), *self.batches.values()]

    @cached_property
    def events(self) -> int:
        return sum(cell.events for cell in self.cells)

    @cached_property
    def rewards(self) -> Floats:
        return pool(np.array([cell.rewards for cell in self.cells]).reshape(-1, FIELDS))

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return min((cell.low for cell in self.cells), default=0), max(
            (cell.high for cell in self.cells), default=0
        )

    @property
    def reward_range(self) -> float:
        """Until two rewards differ, the next is taken to be a click, or as far away as 0."""
        low, high = self.bounds
        return high - low or max(1.0, abs(high))

    @cached_property
    def serving(self) -> set[BatchKey]:
        """The open batches, by the partition with the newest event: an idle one never closes its last."""

        def recency(head: Head) -> tuple[float, float]:
            return head.time, max((self.batches[key].first for key in head.serving), default=0)

        return set(max(self.heads, key=recency).serving) if self.heads else set()

    def usages(self, policy: str) -> list[Usage]:
        return [head.usage[policy] for head in self.heads if policy in head.usage]

    def counted(self, policy: str) -> tuple[int, float]:
        """The policy's events, and the time of its first."""
        if usages := self.usages(policy):
            return int(sum(usage.taken.sum() for usage in usages)), min(usage.since for usage in usages)
        return self.events, min(cell.first for cell in self.cells)

    def series(self, policy: str) -> Series | None:
        """None before the policy's first event."""
        cells = list(self.batches.values())
        places = [i for i, cell in enumerate(cells) if policy in cell.policies.ids]
        rows = [cells[i].policies.sums[cells[i].policies.ids.index(policy)] for i in places]
        strata, folded = np.zeros((0, 2, VARIABLES, FIELDS)), 0.0
        if self.archive:
            strata = self.archive.strata.select((policy,))[0]
            sizes = strata[:, :, SCORE, COUNT].sum(axis=1)
            share = sizes.sum() / self.archive.total.rewards[COUNT]
            strata, folded = strata[sizes > 0], max(1.0, (self.count - len(cells)) * share)
        if not len(strata) + len(rows):
            return None
        return Series(np.array([*strata, *rows]), len(strata), folded, places)

    def by_action(self, policy: str) -> list[SupportedSums]:
        folded = [self.archive.by_action[policy]] if self.archive and policy in self.archive.by_action else []
        live = [cell.by_action[policy] for cell in self.batches.values() if policy in cell.by_action]
        return folded + [sums.supported() for sums in live]

    def only(self, keys: Iterable[BatchKey], with_archive: bool = False) -> "History":
        chosen = set(keys)
        batches = {key: cell for key, cell in self.batches.items() if key in chosen}
        folded = self.count - len(self.batches) if with_archive else 0
        return History(batches, self.archive if with_archive else None, folded + len(batches))

    def recent(self, window: int) -> "History":
        latest = sorted(self.batches, key=lambda key: (self.batches[key].last, self.batches[key].touched))
        return self.only(latest[-window:])


class Merger:
    """Merges again only the batches whose cells have changed."""

    def __init__(self) -> None:
        self._merged: dict[BatchKey, tuple[list[Cell], Cell]] = {}

    def merge(self, ledgers: list[Ledger]) -> History:
        groups: dict[BatchKey, list[Cell]] = defaultdict(list)
        for ledger in ledgers:
            for key, cell in ledger.cells.items():
                groups[key].append(cell)
        known, self._merged = self._merged, {}
        for key, cells in groups.items():
            same = key in known and list(map(id, known[key][0])) == list(map(id, cells))
            self._merged[key] = known[key] if same else (cells, Cell.merge(cells))
        order = sorted(
            self._merged.items(), key=lambda item: (item[1][1].first, item[1][1].opened, item[0].version)
        )
        archives = [ledger.archive for ledger in ledgers if ledger.archive]
        count = (
            count_batches(archives, ((key, len(cells)) for key, cells in groups.items())) if archives else 0
        )
        return History(
            {key: merged for key, (_, merged) in order},
            Archive.merge(archives) if archives else None,
            max(count, len(groups)),
            [ledger.head for ledger in ledgers],
        )
