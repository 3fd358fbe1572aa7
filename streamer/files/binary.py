"""Parquet and MessagePack files, as records."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import msgpack

from streamer import limits
from streamer.errors import RunError
from streamer.events.records import Fault, Records
from streamer.files.header import Header, Wanted

_ROWS = 4096


def parquet(file: IO[bytes], wanted: Wanted) -> Iterator[Records]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise RunError('reading Parquet needs pyarrow; install the extra "parquet"') from None

    def values(column: Any) -> list[Any]:
        if pyarrow.types.is_timestamp(column.type):
            # Python's datetime holds no nanoseconds.
            column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        return list(column.to_pylist(maps_as_pydicts="lossy"))

    try:
        table, first = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False), 1
        header = Header(table.schema_arrow.names, wanted)
        for batch in table.iter_batches(_ROWS):
            rows = [header.row(list(cells)) for cells in zip(*map(values, batch.columns), strict=True)]
            yield Records(rows, range(first, first + len(rows)))
            first += len(rows)
    except (pyarrow.ArrowException, ValueError, OverflowError) as error:
        raise RunError(f"it cannot be read as Parquet: {error}") from None


def packed(blocks: Iterable[bytes]) -> Iterator[Records]:
    """MessagePack values, one after another."""
    unpacker, rest, start, first = msgpack.Unpacker(max_buffer_size=32 * limits.EVENT_BYTES), b"", 0, 1
    for block in blocks:
        rest, base = rest + block, start
        values: list[Any] = []
        try:
            unpacker.feed(block)
            while True:
                unpacker.skip()
                values.append(rest[start - base : unpacker.tell() - base])
                start = unpacker.tell()
        except msgpack.OutOfData:
            rest = rest[start - base :]
        except (ValueError, msgpack.UnpackException):
            raise RunError(
                f"record {first + len(values)} is not MessagePack, so the next cannot be found"
            ) from None
        yield Records(values, range(first, first + len(values)))
        first += len(values)
    if rest:
        yield Records([Fault("malformed", "the file ends within this record", line=rest)], [first])
