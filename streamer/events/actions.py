"""Reads actions, sets of actions, and a number for each action."""

import math
import re
from typing import Any
from unicodedata import normalize

import numpy as np

from state.arrays import Bools, Floats, Ints
from streamer.events.packing import packed_numbers
from streamer.events.records import Faults
from streamer.events.values import MISSING_WORDS, all_missing, distinct, label, matrix, number, structured

# Probabilities written to two decimals still pass.
_SUM_TOLERANCE = 0.02
MISSING, UNKNOWN = -1, -2


class Actions:
    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._index = {name: i for i, name in enumerate(names)}
        # macOS writes é as two characters, and other systems as one.
        self._index = {normalize("NFC", name): i for name, i in self._index.items()} | self._index
        self._small = np.array([self.index(number) for number in range(128)], np.int64)

    def __len__(self) -> int:
        return len(self.names)

    def index(self, value: Any) -> int:
        name = label(value)
        if not name:
            return UNKNOWN if name is None else MISSING
        if name not in self._index and re.fullmatch(r"\d+[.,]0*", name):
            name = re.split("[.,]", name)[0]
        return self._index.get(name if name in self._index else normalize("NFC", name), UNKNOWN)

    def indices(self, column: list[Any]) -> Ints:
        small = packed_numbers(column) if column and type(column[0]) is int else None
        if small is not None and small.max() < len(self._small):
            return self._small[small.astype(np.int64)]
        codes, values = distinct(column)
        return np.array([self.index(value) for value in values], np.int64)[codes]

    def sets(self, column: list[Any], faults: Faults) -> Bools | None:
        """Which actions each event could choose. None when no event says."""
        if all_missing(column):
            return None
        chosen = np.ones((len(column), len(self)), bool)
        for row, value in enumerate(column):
            if (members := _as_list(structured(value))) is None:
                continue
            indices = [self.index(member) for member in members] if isinstance(members, list) else []
            if min(indices, default=UNKNOWN) < 0:
                faults.add(row, "bad_available", "available must be a list of known actions")
            else:
                chosen[row] = False
                chosen[row, indices] = True
        return chosen

    def vectors(self, column: list[Any], single: bool = False) -> Floats:
        """A row of NaN is missing, and one with an infinity unreadable. `single` allows one action."""
        values, others = matrix(column, len(self))
        np.copyto(values, np.inf, where=np.isnan(values))
        for row in others:
            values[row] = self.vector(column[row], single)
        return values

    def vector(self, value: Any, single: bool = False) -> Floats | float:
        value = structured(value)
        vector = np.zeros(len(self))
        if single and (action := self.index(value)) >= 0:
            vector[action] = 1
            return vector
        if (value := _as_list(value)) is None:
            return math.nan
        if isinstance(value, dict):
            places, entries = [self.index(key) for key in value], list(value.values())
        elif isinstance(value, list) and len(value) == len(self):
            places, entries = list(range(len(self))), value
        else:
            return math.inf
        if min(places, default=UNKNOWN) < 0:
            return math.inf
        vector[places] = [number(entry) for entry in entries]
        return math.inf if np.isnan(vector).any() else vector


def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return None if isinstance(value, float) and math.isnan(value) else value
    if value.strip().lower() in MISSING_WORDS:
        return None
    return re.split(r"\s*[,;|]\s*|\s+", value.strip("[]() "))


def improper(probs: Floats) -> Bools:
    """The rows that are present and are no distribution."""
    totals = np.clip(probs, -1, 2) @ np.ones(probs.shape[1])
    wrong: Bools = np.abs(totals - 1) > _SUM_TOLERANCE
    negative = probs < 0
    return wrong | negative.any(axis=1) if negative.any() else wrong
