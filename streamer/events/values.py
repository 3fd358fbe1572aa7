"""Columns of Python values as arrays: at C speed when they are plain, value by value when not.

In the numbers returned, NaN marks a missing value and infinity an unreadable one.
"""

import contextlib
import json
import math
from typing import Any

import msgspec
import numpy as np

from state.arrays import Floats, Ints
from streamer import limits
from streamer.events.packing import is_constant, packed_matrix, packed_numbers

MISSING_WORDS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none"])
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_PLAIN = {str, int, float, type(None)}


def all_missing(column: list[Any]) -> bool:
    return not column or (column[0] is None and is_constant(column))


def number(value: Any, truth: bool = False) -> float:
    """With `truth`, true and false count as 1 and 0."""
    if value is None:
        return math.nan
    if isinstance(value, bool | np.bool_):
        return float(value) if truth else math.inf
    try:
        return float(value)
    except (ValueError, TypeError, OverflowError):
        word = value.strip().lower() if isinstance(value, str) else "?"
        return math.nan if word in MISSING_WORDS else _TRUTH.get(word, math.inf) if truth else math.inf


def numbers(column: list[Any], truth: bool = False) -> Floats:
    if (regular := packed_numbers(column)) is not None:
        return regular
    if set(map(type, column)) <= _PLAIN or (truth and set(map(type, column)) <= {bool, *_PLAIN}):
        with contextlib.suppress(ValueError, OverflowError):
            return np.fromiter(column, np.float64, len(column))
    return np.array([value if type(value) is float else number(value, truth) for value in column])


def distinct(column: list[Any]) -> tuple[Ints, list[Any]]:
    """Each row's index into a list of the column's values. Anything but a plain value becomes `...`."""
    if is_constant(column):
        return np.zeros(len(column), np.int64), column[:1]
    if not set(map(type, column)) <= _PLAIN:
        column = [value if type(value) in _PLAIN else _plain(value) for value in column]
    index = {value: i for i, value in enumerate(dict.fromkeys(column))}
    return np.fromiter(map(index.__getitem__, column), np.int64, len(column)), list(index)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in _PLAIN else ...


def label(value: Any) -> str | None:
    """A version, id or action as text: 3, 3.0 and " 3" are all "3". "" if missing, None if unusable."""
    if type(value) is float:
        if not math.isfinite(value):
            return "" if math.isnan(value) else None
        value = int(value) if value.is_integer() else repr(value)
    if type(value) is int:
        return str(value) if value.bit_length() <= 256 else None
    if type(value) is str:
        return value.strip() if usable_text(value) else None
    return "" if value is None else None


def usable_text(text: str) -> bool:
    """Short enough, and free of the lone surrogates that could not be stored."""
    return len(text) <= limits.TEXT and (text.isascii() or text.encode(errors="replace").decode() == text)


def structured(value: Any) -> Any:
    """The list or map that a table's cell holds as text, or that a caller gave in another type."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def matrix(column: list[Any], width: int) -> tuple[Floats, list[int]]:
    """The rows that are lists of `width` numbers, and the indices of the others, which are left NaN."""
    if (whole := packed_matrix(column, width)) is not None:
        return whole, []
    rows = [i for i, value in enumerate(column) if type(value) is list and len(value) == width]
    try:
        lists = msgspec.convert([column[i] for i in rows], list[list[float]])
    except msgspec.ValidationError:
        rows = [i for i in rows if set(map(type, column[i])) <= {float}]
        lists = [column[i] for i in rows]
    values = np.full((len(column), width), np.nan)
    if rows:
        unpacked = packed_matrix(lists, width)
        values[rows] = lists if unpacked is None else unpacked
    others = np.ones(len(column), bool)
    others[rows] = False
    return values, np.flatnonzero(others).tolist()
