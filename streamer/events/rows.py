"""Parses records as JSON or MessagePack, and reads their fields a column at a time."""

import codecs
import contextlib
import json
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from operator import attrgetter
from typing import Any

import msgspec

from streamer import limits
from streamer.events.records import Fault, shown

_FAILURES = (ValueError, TypeError, RecursionError, MemoryError, OverflowError, msgspec.MsgspecError)
MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])


def is_pattern(path: str) -> bool:
    return "*" in path or "?" in path


class Rows:
    def __init__(self, rows: list[Any], attributes: Mapping[str, str] | None) -> None:
        self.rows = rows
        self._attributes = attributes  # None when the rows are dictionaries

    def column(self, path: str) -> list[Any]:
        """A key spelled with its dots wins over the nested objects that the dots could mean."""
        column = self._top(path)
        head, dot, rest = path.partition(".")
        if dot and None in column:
            nested = (_descend(parent, rest) for parent in self._top(head))
            return [inner if value is None else value for value, inner in zip(column, nested, strict=True)]
        return column

    def matching(self, pattern: str) -> dict[str, list[Any]] | None:
        """The columns whose paths match. None if they are too many to hold side by side."""
        paths = [key for key in set().union(*self.rows) if isinstance(key, str) and fnmatchcase(key, pattern)]
        parent, _, last = pattern.rpartition(".")
        if parent and not is_pattern(parent):
            keys = set().union(*(value for value in self.column(parent) if isinstance(value, dict)))
            paths += [f"{parent}.{key}" for key in keys if isinstance(key, str) and fnmatchcase(key, last)]
        if len(paths) > limits.FEATURES and len(self.rows) > 1:
            return None
        return {path: self.column(path) for path in sorted(paths)}

    def select(self, rows: Iterable[int]) -> "Rows":
        return Rows([self.rows[row] for row in rows], self._attributes)

    def _top(self, key: str) -> list[Any]:
        if self._attributes is None:
            return [row.get(key) for row in self.rows]
        return list(map(attrgetter(self._attributes[key]), self.rows))


def _descend(value: Any, path: str) -> Any:
    while isinstance(value, dict):
        if path in value:
            return value[path]
        head, _, path = path.partition(".")
        value = value.get(head) if path else None
    return None


class Parser:
    """Builds only the fields at `paths`, unless a pattern means that any field may be wanted."""

    def __init__(self, paths: Iterable[str], format: str) -> None:
        keys = sorted({key for path in paths for key in (path, path.partition(".")[0])})
        self._format = format
        self._attributes: dict[str, str] | None = None
        self._kind: Any = dict
        if all(key.isprintable() and not is_pattern(key) and not set(key) & set('"\\') for key in keys):
            self._attributes = {key: f"field{i}" for i, key in enumerate(keys)}
            fields = [(attribute, Any, None) for attribute in self._attributes.values()]
            names = {attribute: key for key, attribute in self._attributes.items()}
            self._kind = msgspec.defstruct("Row", fields, rename=names, gc=False)
        self._json = msgspec.json.Decoder(self._kind).decode
        self._msgpack = msgspec.msgpack.Decoder(self._kind).decode

    def parse(self, values: list[Any]) -> tuple[Rows, dict[int, Fault]]:
        """The rows that parse, in order, and the fault of each value that does not."""
        rows: list[Any] = []
        faults: dict[int, Fault] = {}
        quick = self._usual_decoder(values)
        remaining = iter(values)
        while len(rows) + len(faults) < len(values):
            try:
                rows.extend(map(quick, remaining))
            except _FAILURES:
                index = len(rows) + len(faults)
                parsed = self._parse_one(values[index])
                if isinstance(parsed, Fault):
                    faults[index] = parsed
                else:
                    rows.append(parsed)
        return Rows(rows, self._attributes), faults

    def row(self, mapping: Mapping[str, Any]) -> Any:
        if self._attributes is None:
            return dict(mapping)
        return self._kind(*map(mapping.get, self._attributes))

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
        except _FAILURES as error:
            return Fault("malformed", f"not {'MessagePack' if packed else 'JSON'}: {shown(str(error))}")
        if not isinstance(parsed, dict):
            return Fault("not_an_object", f"an event must be an object, not {shown(parsed)}")
        return parsed

    def _is_msgpack(self, value: bytes) -> bool:
        return self._format == "msgpack" or (self._format == "auto" and value[0] in MSGPACK_MAPS)

    def _usual_decoder(self, values: list[Any]) -> Callable[[Any], Any]:
        kinds = set(map(type, values))
        if kinds == {dict}:
            return self.row
        if kinds == {bytes} and max(map(len, values)) <= limits.EVENT_BYTES:
            sample = [self._is_msgpack(value) for value in values[:5] if value]
            return self._msgpack if 2 * sum(sample) > len(sample) else self._json
        return _refuse

    def _parse_one(self, value: Any) -> Any:
        """Tries the quick decoder first, so a record reads the same whatever its neighbours are."""
        if type(value) is bytes and 0 < len(value) <= limits.EVENT_BYTES:
            with contextlib.suppress(*_FAILURES):
                return self._msgpack(value) if self._is_msgpack(value) else self._json(value)
        parsed = self.mapping(value)
        return parsed if isinstance(parsed, Fault) else self.row(parsed)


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
