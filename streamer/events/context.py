"""Reads each event's features: numbers, text and booleans, in lists and maps."""

import contextlib
import math
from collections import Counter
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np

from state.arrays import Floats, Ints
from state.models.features import LEVEL, NUMBER, Context, Token
from streamer import limits
from streamer.events.deferred import Columns, undeferred
from streamer.events.packing import packed_matrix
from streamer.events.records import Faults, shown
from streamer.events.rows import Rows, is_pattern
from streamer.events.values import all_missing, distinct, matrix, number, numbers, structured, usable_text

_NUMERIC = {float, int, bool, type(None)}


class _Refused(Exception):
    pass


def context_values(rows: Rows, paths: str | list[str], reserved: set[str], faults: Faults) -> Columns:
    """The columns that hold features, by name. A pattern never takes a `reserved` field."""
    if isinstance(paths, str) and not is_pattern(paths):
        return undeferred(rows.column(paths), faults)
    columns: Columns = {}
    for path in [paths] if isinstance(paths, str) else paths:
        found = rows.matching(path) if is_pattern(path) else {path: rows.column(path)}
        if found is None:
            each = (context_values(Rows({}, [row]), paths, reserved, faults) for row in rows.maps)
            return {"": [{name: column[0] for name, column in one.items()} for one in each]}
        columns |= {name: column for name, column in found.items() if name not in reserved}
    return columns


def read_context(columns: Columns, events: int, faults: Faults) -> Context:
    builder = _Builder(events, faults)
    for name, column in columns.items():
        if isinstance(column, list):
            builder.add(name, column, 0)
        elif column.ndim == 1:
            builder.add_numbers([name], column[:, None])
        else:
            builder.add_numbers([_child(name, i) for i in range(column.shape[1])], column)
    context = builder.finish()
    values = context.values
    # A NaN fails both comparisons, and so takes the slow way too.
    if values.size and not (values.min() >= -limits.FEATURE_VALUE and values.max() <= limits.FEATURE_VALUE):
        huge = np.abs(values) > limits.FEATURE_VALUE
        faults.where(huge.sum(axis=1) > 0, "bad_context", f"a feature is beyond ±{limits.FEATURE_VALUE:g}")
        values[huge] = np.nan
    if values.shape[1] > limits.FEATURES:
        crowded = (~np.isnan(values)).sum(axis=1) > limits.FEATURES
        faults.where(crowded, "too_many_features", f"the limit is {limits.FEATURES}")
    return context


def plain_context(columns: Columns, row: int) -> Any:
    """One event's context as its log gave it, with numbers that were written as text read as numbers."""

    def plain(value: Any) -> Any:
        value = structured(value)
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, str) and not math.isinf(parsed := number(value, truth=True)):
            return None if math.isnan(parsed) else parsed
        return value

    values = {name: column[row] for name, column in columns.items() if column[row] is not None}
    return plain(values.get("") if "" in columns else values)


class _Builder:
    """Whole columns where they are regular. `_flatten` defines the result, and takes all the rest."""

    def __init__(self, events: int, faults: Faults) -> None:
        self._events, self._faults = events, faults
        self._tokens: dict[Token, int] = {}
        self._blocks: list[tuple[Ints, Floats]] = []

    def add(self, name: str, column: list[Any], depth: int) -> None:
        if all_missing(column):
            return
        kinds = set(map(type, column))
        if not usable_text(name) or len(name) > limits.TEXT - 8 or depth >= limits.NESTING:
            self._add_rows(name, column, range(self._events), depth)
        elif list in kinds:
            self._add_lists(name, column, depth)
        elif kinds <= {dict, type(None)}:
            self._add_maps(name, column, depth)
        elif kinds <= _NUMERIC:
            self.add_numbers([name], numbers(column, True)[:, None])
        elif kinds <= {str, int, float, type(None)}:
            self._add_text(name, column, depth)
        else:
            self._add_rows(name, column, range(self._events), depth)

    def add_numbers(self, names: list[str], values: Floats) -> None:
        self._blocks.append((np.array([self._id((NUMBER, name, "")) for name in names], np.int64), values))

    def finish(self) -> Context:
        if not self._blocks:
            return Context.empty(self._events)
        values = self._blocks[0][1] if len(self._blocks) == 1 else np.hstack([v for _, v in self._blocks])
        if values.shape[1] == len(self._tokens) and all(ids.ndim == 1 for ids, _ in self._blocks):
            return Context(list(self._tokens), None, values)
        ids = np.hstack([np.broadcast_to(ids, block.shape) for ids, block in self._blocks])
        # A gap must not overwrite the same feature's value from another block.
        return Context(list(self._tokens), np.where(np.isnan(values), -1, ids), values)

    def _id(self, token: Token) -> int:
        return self._tokens.setdefault(token, len(self._tokens))

    def _add_lists(self, name: str, column: list[Any], depth: int) -> None:
        widths = Counter(len(value) for value in column[:9] if type(value) is list)
        width = min(limits.FEATURES, widths.most_common(1)[0][0] if widths else 0)
        values, others = matrix(column, width)
        if len(others) < self._events:
            self.add_numbers([_child(name, i) for i in range(width)], values)
        self._add_rows(name, column, others, depth)

    def _add_maps(self, name: str, column: list[Any], depth: int) -> None:
        maps = [value or {} for value in column]
        keys = set().union(*maps)
        sparse = len(keys) > min(limits.FEATURES, 16 + 4 * sum(map(len, maps)) // self._events)
        if sparse or not all(type(key) is str for key in keys):
            self._add_rows(name, column, range(self._events), depth)
            return
        floats = sorted(
            key for key in keys if type(maps[0].get(key)) is float and usable_text(_child(name, key))
        )
        with contextlib.suppress(KeyError):
            if (
                len(floats) > 1
                and (values := packed_matrix(list(map(itemgetter(*floats), maps)), len(floats))) is not None
            ):
                self.add_numbers([_child(name, key) for key in floats], values)
                keys -= set(floats)
        for key in sorted(keys):
            self.add(_child(name, key), list(map(dict.get, maps, repeat(key))), depth + 1)

    def _add_text(self, name: str, column: list[Any], depth: int) -> None:
        codes, texts = distinct(column)
        try:
            features = [_flatten(name, text, depth, []) for text in texts]
        except _Refused:
            features = []
        if not features or max(map(len, features)) > 1:
            self._add_rows(name, column, range(self._events), depth)
            return
        ids = np.array([self._id(found[0][0]) if found else -1 for found in features])
        values = np.array([found[0][1] if found else np.nan for found in features])
        self._blocks.append((ids[codes][:, None], values[codes][:, None]))

    def _add_rows(self, name: str, column: list[Any], rows: range | list[int], depth: int) -> None:
        flat: dict[int, list[tuple[Token, float]]] = {}
        for row in rows:
            try:
                if features := _flatten(name, column[row], depth, []):
                    flat[row] = features
            except _Refused as refusal:
                self._faults.add(row, *refusal.args)
        if flat:
            shape = self._events, max(map(len, flat.values()))
            ids, values = np.full(shape, -1), np.full(shape, np.nan)
            for row, features in flat.items():
                ids[row, : len(features)] = [self._id(token) for token, _ in features]
                values[row, : len(features)] = [value for _, value in features]
            self._blocks.append((ids, values))


def _child(name: str, key: object) -> str:
    return f"{name}.{key}" if name else str(key)


def _flatten(
    name: str, value: Any, depth: int, found: list[tuple[Token, float]]
) -> list[tuple[Token, float]]:
    value = structured(value)
    if value is None:
        return found
    if isinstance(value, dict | list):
        if depth >= limits.NESTING:
            raise _Refused("too_deep", f"the context is nested more than {limits.NESTING} deep")
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _flatten(_child(name, key), item, depth + 1, found)
        return found
    if not usable_text(name) or (isinstance(value, str) and not usable_text(value)):
        raise _Refused("bad_context", f"text must be valid Unicode of at most {limits.TEXT} characters")
    parsed = number(value, truth=True)
    # Text such as the hash "12e45678" is a category, though Python would read it as a number.
    if isinstance(value, str) and abs(parsed) > limits.FEATURE_VALUE:
        found.append(((LEVEL, name, value.strip()), 1.0))
    elif math.isinf(parsed):
        raise _Refused("bad_context", f"a feature must be text or a finite number, not {shown(value)}")
    elif not math.isnan(parsed):
        found.append(((NUMBER, name, ""), parsed))
    if len(found) > limits.FEATURES:
        raise _Refused("too_many_features", f"the limit is {limits.FEATURES}")
    return found
