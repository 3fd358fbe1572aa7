"""Sends a log to a topic. Bad lines go too: rejecting them is the daemon's job."""

from collections.abc import Iterable

from kafka.partitioner.default import murmur2

from streamer.errors import RunError
from streamer.events.records import Records
from streamer.events.rows import Parser
from streamer.events.values import label
from streamer.files.log import as_message
from streamer.transport.interface import Outgoing, Partition, Unavailable, Writer


def send_log(writer: Writer, log: Iterable[Records], topic: str, partitions: int, id_paths: list[str]) -> int:
    """A record with an id is placed as Kafka's Java client would place it; the others are dealt in turn."""
    parser, sent = Parser(id_paths, "auto"), 0
    for records in log:
        rows, faults = parser.parse(records.values)
        found = zip(*(rows.column(path) for path in id_paths), strict=True)
        outgoing = []
        for i, value in enumerate(records.values):
            key = b"" if i in faults else next(filter(None, map(label, next(found))), "").encode()
            number = (murmur2(key) & 0x7FFFFFFF if key else sent + i) % partitions
            outgoing.append(Outgoing(Partition(topic, number), key or None, as_message(value)))
        try:
            writer.send(outgoing)
        except Unavailable as error:
            known = f"The first {sent} records were sent, and some of the next {len(outgoing)} may have been"
            raise RunError(f"{error}. {known}") from None
        sent += len(outgoing)
    return sent
