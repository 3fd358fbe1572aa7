"""Parses records as JSON or MessagePack, and reads their fields a column at a time."""

import codecs
import contextlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import msgspec

from streamer import limits
from streamer.events.records import Fault, shown
from streamer.events.values import all_missing

FAILURES = (ValueError, TypeError, RecursionError, MemoryError, OverflowError, msgspec.MsgspecError)
_BLOCK = 128  # rows whose objects fit in the processor's cache together
MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])


def is_pattern(path: str) -> bool:
    return "*" in path or "?" in path


def is_field_name(key: str) -> bool:
    """Whether msgspec can decode it as a field of a struct."""
    return key.isprintable() and not set(key) & set('"\\')


class Rows:
    """Held as `columns` when the wanted fields are known beforehand, and otherwise as `maps`."""

    def __init__(self, columns: dict[str, list[Any]], maps: list[dict[Any, Any]]) -> None:
        self._columns, self.maps = columns, maps

    def replace(self, row: int, mapping: dict[Any, Any]) -> None:
        for key, column in self._columns.items():
            column[row] = mapping.get(key)
        if self.maps:
            self.maps[row] = mapping

    def column(self, path: str) -> list[Any]:
        """A key spelled with its dots wins over the nested objects that the dots could mean."""
        column = self._top(path)
        head, dot, rest = path.partition(".")
        if not dot:
            return column
        parents = self._top(head)
        if all_missing(column) and "." not in rest and set(map(type, parents)) == {dict}:
            return [parent.get(rest) for parent in parents]
        return [
            _descend(parent, rest) if value is None else value
            for value, parent in zip(column, parents, strict=True)
        ]

    def matching(self, pattern: str) -> dict[str, list[Any]] | None:
        """The columns whose paths match. None if they are too many to hold side by side."""
        paths = [key for key in set().union(*self.maps) if isinstance(key, str) and fnmatchcase(key, pattern)]
        parent, _, last = pattern.rpartition(".")
        if parent and not is_pattern(parent):
            keys = set().union(*(value for value in self.column(parent) if isinstance(value, dict)))
            paths += [f"{parent}.{key}" for key in keys if isinstance(key, str) and fnmatchcase(key, last)]
        if len(paths) > limits.FEATURES and len(self.maps) > 1:
            return None
        return {path: self.column(path) for path in sorted(paths)}

    def _top(self, key: str) -> list[Any]:
        return self._columns[key] if self._columns else [row.get(key) for row in self.maps]


def _descend(value: Any, path: str) -> Any:
    while isinstance(value, dict):
        if path in value:
            return value[path]
        head, _, path = path.partition(".")
        value = value.get(head) if path else None
    return None


class Parser:
    """Builds only the fields at `paths`, unless a pattern means that any field may be wanted.

    The field `deferred` of a MessagePack record may be left as `msgspec.Raw`, for `undeferred`.
    """

    def __init__(self, paths: Iterable[str], format: str, deferred: str | None = None) -> None:
        keys = sorted({key for path in paths for key in (path, path.partition(".")[0])})
        self._format, self._deferred = format, deferred
        self._keys = keys if all(is_field_name(key) and not is_pattern(key) for key in keys) else []
        self._kind = self._row_type(None)
        self._json = msgspec.json.Decoder(self._kind).decode
        self._msgpack = msgspec.msgpack.Decoder(self._row_type(deferred)).decode

    def parse(self, values: list[Any]) -> tuple[Rows, dict[int, Fault]]:
        """The rows that parse, in order, and the fault of each value that does not."""
        columns: dict[str, list[Any]] = {key: [] for key in self._keys}
        maps: list[Any] = []
        faults: dict[int, Fault] = {}
        for start in range(0, len(values), _BLOCK):
            rows, failed = self._parse_block(values[start : start + _BLOCK])
            faults |= {start + index: fault for index, fault in failed.items()}
            if not columns:
                maps += rows
            elif rows:
                fields = zip(*map(msgspec.structs.astuple, rows), strict=True)
                for (key, column), more in zip(columns.items(), fields, strict=True):
                    column += _repacked(more) if key == self._deferred and type(more[0]) is list else more
        return Rows(columns, maps), faults

    def _row_type(self, deferred: str | None) -> Any:
        names = {f"field{i}": key for i, key in enumerate(self._keys)}
        fields = [(name, msgspec.Raw if key == deferred else Any, None) for name, key in names.items()]
        return msgspec.defstruct("Row", fields, rename=names, gc=False) if fields else dict

    def _row(self, mapping: Mapping[str, Any]) -> Any:
        return self._kind(*map(mapping.get, self._keys)) if self._keys else dict(mapping)

    def _parse_block(self, values: list[Any]) -> tuple[list[Any], dict[int, Fault]]:
        rows: list[Any] = []
        faults: dict[int, Fault] = {}
        quick, remaining = self._usual_decoder(values), iter(values)
        while len(rows) + len(faults) < len(values):
            try:
                rows.extend(map(quick, remaining))
            except FAILURES:
                index = len(rows) + len(faults)
                parsed = self._parse_one(values[index])
                if isinstance(parsed, Fault):
                    faults[index] = parsed
                else:
                    rows.append(parsed)
        return rows, faults

    def mapping(self, value: Any) -> Mapping[str, Any] | Fault:
        """One whole record, read with care."""
        if isinstance(value, Fault | Mapping):
            return value
        if value is None or (isinstance(value, bytes) and not value):
            return Fault("empty", "the record has no value")
        if not isinstance(value, bytes):
            return Fault("not_an_object", f"an event must be a mapping, not {shown(value)}")
        if len(value) > limits.EVENT_BYTES:
            return Fault("too_large", f"{len(value)} bytes; the limit is {limits.EVENT_BYTES}")
        packed = self._is_msgpack(value)
        try:
            parsed = msgspec.msgpack.decode(value) if packed else _lenient_json(value)
        except RecursionError:
            return Fault("too_deep", "the record is nested too deeply")
        except FAILURES as error:
            return Fault("malformed", f"not {'MessagePack' if packed else 'JSON'}: {shown(str(error))}")
        if not isinstance(parsed, dict):
            return Fault("not_an_object", f"an event must be an object, not {shown(parsed)}")
        return parsed

    def _is_msgpack(self, value: bytes) -> bool:
        if self._format == "msgpack":
            # One configuration serves a MessagePack topic and the same log exported as JSON.
            return not value.startswith(b"{")
        return self._format == "auto" and value[0] in MSGPACK_MAPS

    def _usual_decoder(self, values: list[Any]) -> Callable[[Any], Any]:
        kinds = set(map(type, values))
        if kinds == {dict}:
            return self._row
        if kinds == {bytes} and max(map(len, values)) <= limits.EVENT_BYTES:
            sample = [self._is_msgpack(value) for value in values[:5] if value]
            return self._msgpack if 2 * sum(sample) > len(sample) else self._json
        return _refuse

    def _parse_one(self, value: Any) -> Any:
        """Tries the quick decoder first, so a record reads the same whatever its neighbours are."""
        if type(value) is bytes and 0 < len(value) <= limits.EVENT_BYTES:
            with contextlib.suppress(*FAILURES):
                return self._msgpack(value) if self._is_msgpack(value) else self._json(value)
        parsed = self.mapping(value)
        return parsed if isinstance(parsed, Fault) else self._row(parsed)


def _repacked(lists: tuple[Any, ...]) -> Sequence[Any]:
    """Lets a block's many floats go while they are still in the cache."""
    try:
        return msgspec.msgpack.decode(msgspec.msgpack.encode(lists), type=list[msgspec.Raw])
    except FAILURES:
        return lists


def _refuse(value: Any) -> Any:
    raise TypeError


def _lenient_json(value: bytes) -> Any:
    try:
        return msgspec.json.decode(value.removeprefix(codecs.BOM_UTF8))
    except msgspec.DecodeError:
        # Python's own writer puts NaN for a missing feature.
        if b"NaN" not in value and b"Infinity" not in value:
            raise
        return json.loads(value.decode("utf-8-sig"))
