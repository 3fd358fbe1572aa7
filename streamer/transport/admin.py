"""Topics and offsets. This is kafka-python's admin client under either data client: speed is no concern."""

import logging
import time
from collections.abc import Iterable, Sequence
from typing import Any

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource

from streamer.transport.calls import REQUEST_SECONDS, bounded, translated
from streamer.transport.interface import Edge, NewTopic, Partition, Refused, Topic, Unavailable

LIMITS = {"request_timeout_ms": 1000 * REQUEST_SECONDS, "bootstrap_timeout_ms": 5000}


class _Causes(logging.Handler):
    """The client raises a bare time-out when it cannot connect, and tells the cause only to its log."""

    latest: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, BaseException) and not isinstance(argument, errors.KafkaTimeoutError):
                self.latest = argument


class KafkaAdmin:
    def __init__(self, connection: dict[str, Any], replication_factor: int | None) -> None:
        self._replication_factor = replication_factor or -1
        what = f"connecting to {connection['bootstrap_servers']}"
        client_log, causes = logging.getLogger("kafka.net.manager"), _Causes()
        client_log.setLevel(logging.WARNING)
        client_log.propagate, client_log.handlers = False, [causes]
        try:
            self._client = bounded(what, lambda: KafkaAdminClient(**connection, **LIMITS))
        except Unavailable as error:
            raise translated(what, causes.latest or error) from error

    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        found = {}
        for topic in bounded("describing topics", lambda: self._client.describe_topics(list(names))):
            error = errors.for_code(topic["error_code"])
            if error is errors.NoError:
                found[topic["name"]] = Topic(len(topic["partitions"]), topic.get("topic_id"))
            elif error is not errors.UnknownTopicOrPartitionError:
                raise translated(f"describing {topic['name']}", error())
        return found

    def settings(self, topic: str) -> dict[str, str]:
        resources = [ConfigResource("topic", topic)]
        try:
            described = bounded(
                "reading settings", lambda: self._client.describe_configs(resources, False, "all")
            )
        except Refused:
            return {}
        return {key: entry["value"] for key, entry in described["topic"].get(topic, {}).items()}

    def create(self, topics: Sequence[NewTopic]) -> None:
        wanted = {
            name: {
                "num_partitions": count,
                "replication_factor": self._replication_factor,
                "configs": settings,
            }
            for name, count, settings in topics
        }
        result = bounded("creating topics", lambda: self._client.create_topics(wanted, raise_errors=False))
        for topic in result["topics"]:
            error = errors.for_code(topic["error_code"])
            if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                kind = Unavailable if issubclass(error, errors.RetriableError) else Refused
                raise kind(f"creating {topic['name']}: {error.__name__} {topic.get('error_message') or ''}")
        self._await(list(wanted), len(wanted))

    def delete(self, names: list[str]) -> None:
        if existing := list(self.topics(names)):
            bounded("deleting topics", lambda: self._client.delete_topics(existing))
            self._await(existing, 0)

    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]:
        spec = OffsetSpec.EARLIEST if edge == "start" else OffsetSpec.LATEST
        level = IsolationLevel.READ_COMMITTED if edge == "stable" else IsolationLevel.READ_UNCOMMITTED
        wanted = {TopicPartition(*partition): spec for partition in partitions}
        found = bounded("reading offsets", lambda: self._client.list_partition_offsets(wanted, level))
        return {Partition(*partition): entry.offset for partition, entry in found.items()}

    def members(self, group: str) -> int:
        def count() -> int:
            if not any(listed["group_id"] == group for listed in self._client.list_groups()):
                return 0
            return len(self._client.describe_groups([group])[group]["members"])

        return bounded("describing the group", count)

    def close(self) -> None:
        bounded("closing", self._client.close, 2)

    def _await(self, names: list[str], count: int) -> None:
        """The controller answers before the brokers have heard."""
        deadline = time.monotonic() + REQUEST_SECONDS
        while len(self.topics(names)) != count:
            if time.monotonic() > deadline:
                raise Unavailable(f"the brokers have not yet applied the change to {', '.join(names)}")
            time.sleep(0.05)
