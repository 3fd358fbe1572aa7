"""A Kafka cluster, reached with the client that the configuration chooses."""

import importlib
import importlib.util

from streamer.config.schema import Config
from streamer.errors import ConfigError
from streamer.transport.admin import KafkaAdmin
from streamer.transport.interface import Member, Reader, Writer
from streamer.transport.security import client_settings


class KafkaBroker:
    def __init__(self, config: Config) -> None:
        self._group, self._kafka = config.name, config.kafka
        installed = importlib.util.find_spec("confluent_kafka") is not None
        if config.kafka.client == "confluent" and not installed:
            raise ConfigError('kafka.client: confluent-kafka is not installed; install the extra "fast"')
        self._confluent = installed and config.kafka.client != "kafka-python"
        self.client = "confluent" if self._confluent else "kafka-python"
        self._module = importlib.import_module(f"streamer.transport.{self.client.replace('-', '_')}")
        client_settings(config.kafka)

    def admin(self) -> KafkaAdmin:
        return KafkaAdmin(client_settings(self._kafka)[0], self._kafka.replication_factor)

    def reader(self) -> Reader:
        reader: Reader = self._module.Reader(self._connection(), self._group)
        return reader

    def member(self, topic: str) -> Member:
        member: Member = self._module.Member(
            self._connection(), self._group, topic, self._kafka.session_timeout
        )
        return member

    def writer(self, transactional_id: str | None) -> Writer:
        # A dead replica's open transaction hides later commits from every reader until it times out.
        seconds = max(5.0, self._kafka.session_timeout)
        writer: Writer = self._module.Writer(self._connection(), transactional_id, seconds)
        return writer

    def _connection(self) -> dict[str, object]:
        """Read afresh for each connection, so that a rotated secret takes effect."""
        return client_settings(self._kafka)[self._confluent]
