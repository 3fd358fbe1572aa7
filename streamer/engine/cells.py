"""Scores a stretch of events, and adds it to the ledger."""

import math

import numpy as np

from state.arrays import Bools, Floats, Ints, padded
from state.cell import BatchKey, Cell
from state.ledger import Head, Ledger, Usage
from state.sums import pool, summarise
from state.table import Table
from streamer.engine import scores
from streamer.engine.setup import Setup
from streamer.events.columns import Events


def add_to_cells(
    setup: Setup,
    ledger: Ledger,
    events: Events,
    predictions: Floats,
    members: dict[BatchKey, Ints],
    estimated: Bools,
) -> None:
    """`members` gives each batch's rows."""
    settings, before = setup.config.estimation, ledger.head.events
    batches = sorted(members.items(), key=lambda item: item[1][-1])
    # An event's half is the parity of its count in the cell. Offsets would not do: producers skip them.
    group = np.empty(len(events), np.int64)
    for i, (key, rows) in enumerate(batches):
        earlier = ledger.cells[key].events if key in ledger.cells else 0
        group[rows] = 2 * i + (np.arange(earlier, earlier + len(rows)) & 1)
    terms = scores.terms(events, predictions, settings.max_weight)
    sums, rewards = scores.cell_sums(terms, events, group, 2 * len(batches))

    for i, (key, rows) in enumerate(batches):
        reward, time, halves = events.reward[rows], events.time[rows], slice(2 * i, 2 * i + 2)
        by_action = scores.action_sums(events, predictions, terms, rows) if settings.partial_support else []
        cell = Cell(
            events=len(rows),
            estimated=int(estimated[rows].sum()),
            opened=before + int(rows[0]),
            touched=before + int(rows[-1]),
            first=_earliest(time),
            last=float(time.max()),
            low=float(reward.min()),
            high=float(reward.max()),
            rewards=pool(rewards[halves]),
            policies=Table(setup.ids, sums[halves].swapaxes(0, 1).copy()),
            by_action=dict(zip(setup.ids, by_action, strict=False)),
        )
        ledger.add(key, cell)
    _add_totals(setup, ledger.head, events, terms)


def _add_totals(setup: Setup, head: Head, events: Events, terms: scores.Terms) -> None:
    shape, since = (setup.actions,), _earliest(events.time)
    taken = np.bincount(events.action, minlength=setup.actions).astype(np.float64)
    for policy, target in zip(setup.ids, events.targets, strict=True):
        mass = target * len(events) if target.ndim == 1 else np.ones(len(events)) @ target
        old = head.usage.get(policy) or Usage(math.inf, mass[:0], taken[:0])
        head.usage[policy] = Usage(
            min(old.since, since), padded(old.mass, shape) + mass, padded(old.taken, shape) + taken
        )
    if setup.baseline is not None:
        score = terms.score
        sums = summarise(score - score[setup.baseline], np.zeros(1, np.int64), events.weight)
        versus = Table(setup.versus_ids, sums[:, 0])
        head.versus = versus if head.versus is None else Table.merge([head.versus, versus])


def _earliest(time: Floats) -> float:
    return float(time.min(where=time > -math.inf, initial=math.inf))
