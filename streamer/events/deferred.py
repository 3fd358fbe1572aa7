"""A MessagePack context that was left packed, read into columns with as few Python objects as possible.

Making and freeing an object for each feature is most of the cost of decoding.
"""

import contextlib
import math
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from state.arrays import Floats
from streamer import limits
from streamer.events.packing import packed_matrix
from streamer.events.records import Faults, shown
from streamer.events.rows import FAILURES, is_field_name

# A column is a list of values, a vector of one feature's numbers, or a matrix of lists' numbers.
Columns = dict[str, list[Any] | Floats]
_BLOCK = 256  # maps whose objects fit in the processor's cache together


def undeferred(column: list[Any], faults: Faults) -> Columns:
    def unpacked(row: int, faults: Faults) -> Any:
        try:
            return msgspec.msgpack.decode(column[row]) if type(column[row]) is msgspec.Raw else column[row]
        except FAILURES as error:
            faults.add(row, "malformed", f"not MessagePack: {shown(str(error))}")
            return None

    first = unpacked(0, Faults()) if column else None
    if type(first) is list and (values := packed_matrix(column, len(first))) is not None:
        return {"": values}
    kinds = set(map(type, column))
    if type(first) is dict and kinds == {msgspec.Raw}:
        with contextlib.suppress(*FAILURES):
            return _maps_like(first, column)
    return {"": [unpacked(row, faults) for row in range(len(column))] if msgspec.Raw in kinds else column}


def _maps_like(first: dict[Any, Any], column: list[Any]) -> Columns:
    """Raises unless every map has only the first one's keys, each as a number or as text like it."""
    numeric = tuple(key for key, value in first.items() if type(value) in (float, int))
    others = tuple(key for key in first if key not in numeric)
    decode, numbers = _map_decoder(numeric, others), np.empty((len(column), len(numeric)))
    # The repeat keeps the result a tuple when there is one feature.
    get_numbers = attrgetter(*(f"field{i}" for i in (*range(len(numeric)), 0, 0)[: max(2, len(numeric))]))
    texts = [(attrgetter(f"field{i}"), list[Any]()) for i in range(len(numeric), len(first))]
    for start in range(0, len(column), _BLOCK):
        maps = list(map(decode, column[start : start + _BLOCK]))
        if numeric:
            block = packed_matrix(list(map(get_numbers, maps)), max(2, len(numeric)))
            numbers[start : start + _BLOCK] = np.asarray(block)[:, : len(numeric)]
        for get, values in texts:
            values += map(get, maps)
    return dict(zip(numeric, numbers.T, strict=True)) | {
        k: v for k, (_, v) in zip(others, texts, strict=True)
    }


@lru_cache(maxsize=16)
def _map_decoder(numeric: tuple[Any, ...], others: tuple[Any, ...]) -> Any:
    keys = (*numeric, *others)
    usable = all(type(key) is str and 0 < len(key) < 200 and is_field_name(key) for key in keys)
    if not usable or not 0 < len(keys) <= limits.FEATURES:
        raise ValueError("these keys need the general reader")
    kinds: list[tuple[Any, Any]] = [(float, math.nan)] * len(numeric) + [(str | bool | None, None)] * len(
        others
    )
    fields = [(f"field{i}", kind, default) for i, (kind, default) in enumerate(kinds)]
    names = {f"field{i}": key for i, key in enumerate(keys)}
    return msgspec.msgpack.Decoder(
        msgspec.defstruct("Features", fields, rename=names, gc=False, forbid_unknown_fields=True)
    ).decode
