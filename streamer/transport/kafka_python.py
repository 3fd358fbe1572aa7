"""The reader, member and writer on kafka-python."""

import threading
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor
from kafka.structs import MemberState

from streamer.events.records import Records
from streamer.transport.admin import LIMITS
from streamer.transport.calls import (
    MAX_RECORD_BYTES,
    REQUEST_SECONDS,
    Lazy,
    Leases,
    Transactions,
    bounded,
    translated,
)
from streamer.transport.interface import Membership, Outgoing, Partition

_COMMON = {**LIMITS, "metrics_enabled": False, "allow_auto_create_topics": False}


class Reader:
    def __init__(self, connection: dict[str, Any], group: str) -> None:
        settings = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "max_poll_records": 4096,
            "fetch_max_bytes": 16 * 1024 * 1024,
        }
        self._consumer = bounded("connecting", lambda: KafkaConsumer(**connection, **_COMMON, **settings))
        self._positions: dict[Partition, int] = {}

    def assign(self, partition: Partition, offset: int) -> None:
        self._positions[partition] = offset
        self._reassign()

    def unassign(self, partition: Partition) -> None:
        if self._positions.pop(partition, None) is not None:
            self._reassign()

    def poll(self, seconds: float) -> list[tuple[Partition, list[Any]]]:
        try:
            polled = self._consumer.poll(timeout_ms=1000 * seconds)
            for partition, known in self._positions.items():
                key = TopicPartition(*partition)
                if key in polled:
                    known = polled[key][-1].offset + 1
                # The public position() costs a trip to the client's thread for each partition.
                held = self._consumer._subscription.assignment[key].position
                self._positions[partition] = max(known, held.offset) if held else known
        except Exception as error:
            raise translated("reading", error) from error
        return [(Partition(*partition), messages) for partition, messages in polled.items()]

    def position(self, partition: Partition) -> int:
        return self._positions[partition]

    def records(self, messages: list[Any]) -> Records:
        values = list(map(attrgetter("value"), messages))
        return Records(values, Lazy(messages, attrgetter("offset")), Lazy(messages, attrgetter("timestamp")))

    def keys(self, messages: list[Any]) -> list[bytes | None]:
        return [message.key for message in messages]

    def close(self) -> None:
        bounded("closing", self._consumer.close, 2)

    def _reassign(self) -> None:
        self._consumer.assign([TopicPartition(*partition) for partition in self._positions])
        for partition, offset in self._positions.items():
            self._consumer.seek(TopicPartition(*partition), offset)


class Member(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, connection: dict[str, Any], group: str, topic: str, session: float) -> None:
        settings = {
            **_COMMON,
            "group_id": group,
            "enable_auto_commit": False,
            "partition_assignment_strategy": [CooperativeStickyAssignor],
            "session_timeout_ms": int(1000 * session),
            "heartbeat_interval_ms": int(1000 * min(3, session / 10)),
            "request_timeout_ms": int(1000 * (session + REQUEST_SECONDS)),
            "connections_max_idle_ms": int(1000 * (session + 540)),
            "max_poll_interval_ms": int(1000 * (session + REQUEST_SECONDS)),
            "metadata_max_age_ms": 10_000,
            "retry_backoff_ms": int(1000 * min(0.5, session / 10)),
        }
        self._leases = Leases()
        self._failure: Exception | None = None
        self._consumer = bounded("connecting", lambda: KafkaConsumer(**connection, **settings))
        self._consumer.subscribe([topic], listener=self)
        # A leader that does not know the topic yet assigns nothing, and has to rebalance again.
        bounded("describing the topic", lambda: self._consumer.partitions_for_topic(topic))
        self._closed = self._joined = False
        threading.Thread(target=self._attend, name="group", daemon=True).start()

    def membership(self) -> Membership:
        if self._failure is not None:
            raise translated("in the consumer group", self._failure)
        # The token is read first: a partition is revoked here before any generation gives it to another.
        token = self._consumer.group_metadata()
        # The broker does not fence a commit that names no member.
        fences = self._joined and token.generation_id >= 0 and token.member_id
        # A generation is known before its assignment is, so the first one counts from the next call.
        self._joined = self._joined or token.state == MemberState.STABLE
        return Membership(token if fences else None, self._leases.owned)

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        for partition in assigned:
            self._consumer.seek(partition, 0)
        self._leases.grant(partition.partition for partition in assigned)

    def on_partitions_revoked(self, revoked: Any) -> None:
        self._leases.revoke(partition.partition for partition in revoked)

    on_partitions_lost = on_partitions_revoked

    def close(self) -> None:
        self._closed = True
        bounded("leaving the group", lambda: self._consumer.close(timeout_ms=2000), 3)

    def _attend(self) -> None:
        try:
            while not self._closed:
                # Long, because the client discards a join that ends between two polls.
                self._consumer.poll(timeout_ms=86_400_000)
        except Exception as error:
            self._failure = error


class Writer(Transactions):
    def __init__(self, connection: dict[str, Any], transactional_id: str | None, seconds: float) -> None:
        super().__init__(seconds + REQUEST_SECONDS)
        settings = {
            "transactional_id": transactional_id,
            "transaction_timeout_ms": int(1000 * seconds),
            "compression_type": "lz4",
            "linger_ms": 20,
            "batch_size": 256 * 1024,
            "max_request_size": MAX_RECORD_BYTES,
            "max_block_ms": 1000 * REQUEST_SECONDS,
        }
        self._producer = bounded("connecting", lambda: KafkaProducer(**connection, **_COMMON, **settings))
        # Its exit handler would try to flush to a broker that may be gone, and print a traceback.
        self._producer._unregister_cleanup()
        if transactional_id is not None:
            try:
                bounded("starting transactions", self._producer.init_transactions)
            except Exception:
                self._producer._sender.force_close()
                raise

    def close(self) -> None:
        try:
            bounded("closing", lambda: self._producer.close(timeout=0.5), 2)
        finally:
            # When its flush times out, close() leaves the sending thread running.
            self._producer._sender.force_close()

    def _begin(self) -> None:
        self._producer.begin_transaction()

    def _write(self, records: Sequence[Outgoing]) -> None:
        sent = [
            self._producer.send(topic, value, key, list(headers), number)
            for (topic, number), key, value, headers in records
        ]
        self._producer.flush(self._seconds)
        for future in sent:
            if not future.succeeded():
                future.get(REQUEST_SECONDS)

    def _fence(self, offsets: Mapping[Partition, int], token: Any) -> None:
        positions = {
            TopicPartition(*partition): OffsetAndMetadata(offset) for partition, offset in offsets.items()
        }
        self._producer.send_offsets_to_transaction(positions, token)

    def _finish(self) -> None:
        self._producer.commit_transaction()

    def _abort(self) -> None:
        self._producer.abort_transaction()
