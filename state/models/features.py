"""From the features that events name to a bounded, append-only set of numeric columns."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from msgspec import Struct, field

from state.arrays import Floats, Ints

NUMBER, LEVEL, ABSENT = range(3)
MAX_LEVELS = 64  # of one text feature, so that a user id cannot take every column

Token = tuple[int, str, str]  # kind, the feature's name, and the text of a level


class Context(NamedTuple):
    """Event i has `values[i, j]` for `tokens[ids[i, j]]`. NaN and an id of -1 mean nothing there.

    `ids` is None when column j is token j for every event.
    """

    tokens: list[Token]
    ids: Ints | None
    values: Floats

    @classmethod
    def empty(cls, events: int) -> Self:
        return cls([], None, np.empty((events, 0)))

    def take(self, rows: slice | Ints) -> Self:
        if self.ids is None:
            return type(self)(self.tokens, None, self.values[rows])
        ids, tokens = self.ids[rows], self.tokens
        if ids.size < len(tokens):
            used, positions = np.unique(ids, return_inverse=True)
            ids = np.where(ids < 0, -1, positions.reshape(ids.shape))
            tokens = [tokens[i] for i in used.tolist()]
        return type(self)(tokens, ids, self.values[rows])


class Features(Struct, frozen=True, dict=True):
    """Columns in order of first appearance, which no chunking changes.

    A number is stored less its first value, so a constant is exactly 0. One that is ever missing
    gains a second column that marks its absence.
    """

    tokens: list[Token] = field(default_factory=list)
    shifts: list[float] = field(default_factory=list)

    @cached_property
    def _columns(self) -> dict[Token, int]:
        return {token: column for column, token in enumerate(self.tokens)}

    def encode(self, context: Context) -> Floats:
        if self._is_complete(context):
            return context.values - self.shifts
        return self._filled(self._placed(context))

    def grow(self, context: Context, limit: int) -> tuple[Self, Floats]:
        """These features with the context's new ones, up to `limit`, and the context encoded."""
        if self._is_complete(context):
            return self, context.values - self.shifts
        features, births = self._admit(context, limit)
        raw = features._placed(context)
        for column, row in births.items():
            raw[:row, column] = features.shifts[column]
        gaps = [features.tokens[column] for column in np.flatnonzero(np.isnan(raw.sum(axis=0)))]
        marks = [(ABSENT, name, "") for kind, name, _ in gaps if kind == NUMBER]
        marks = [mark for mark in marks if mark not in features._columns]
        if marks:
            features = type(self)(features.tokens + marks, features.shifts + [0.0] * len(marks))
            raw = np.hstack([raw, np.zeros((len(raw), len(marks)))])
        return features, features._filled(raw)

    def _is_complete(self, context: Context) -> bool:
        return context.ids is None and context.tokens == self.tokens and not np.isnan(context.values.sum())

    def _admit(self, context: Context, limit: int) -> tuple[Self, dict[int, int]]:
        room = limit - sum(kind != ABSENT for kind, _, _ in self.tokens)
        if room <= 0:
            return self, {}
        levels = Counter(name for kind, name, _ in self.tokens if kind == LEVEL)

        def wanted(token: Token) -> bool:
            return token not in self._columns and (token[0] != LEVEL or levels[token[1]] < MAX_LEVELS)

        new = np.array([*map(wanted, context.tokens), False])
        if not new.any():
            return self, {}
        tokens, shifts, births = list(self.tokens), list(self.shifts), dict[int, int]()
        for row, token, value in _first_appearances(context, new):
            if wanted(token) and len(births) < room:
                births[len(tokens)] = row
                tokens.append(token)
                shifts.append(value if token[0] == NUMBER else 0.0)
                levels[token[1]] += token[0] == LEVEL
        return type(self)(tokens, shifts), births

    def _placed(self, context: Context) -> Floats:
        """Each value in its column, NaN elsewhere. Unknown tokens land in a column that is cut off."""
        events, width = len(context.values), len(self.tokens)
        columns = np.array([*(self._columns.get(token, width) for token in context.tokens), width])
        raw = np.full((events, width + 1), np.nan)
        if context.ids is None:
            raw[:, columns[:-1]] = context.values
        else:
            raw[np.arange(events)[:, None], columns[context.ids]] = context.values
        return raw[:, :width]

    def _filled(self, raw: Floats) -> Floats:
        for column, (kind, name, _) in enumerate(self.tokens):
            if kind == ABSENT:
                raw[:, column] = np.isnan(raw[:, self._columns[NUMBER, name, ""]])
        raw -= np.array(self.shifts)
        np.copyto(raw, 0.0, where=np.isnan(raw))
        return raw


def _first_appearances(context: Context, new: Ints) -> list[tuple[int, Token, float]]:
    ids = context.ids
    if ids is None:
        ids = np.broadcast_to(np.arange(len(context.tokens)), context.values.shape)
    rows, places = np.nonzero(new[ids] & ~np.isnan(context.values))
    found, first = np.unique(ids[rows, places], return_index=True)
    tokens = [context.tokens[i] for i in found.tolist()]
    values = context.values[rows[first], places[first]]
    return sorted(zip(rows[first].tolist(), tokens, values.tolist(), strict=True))
