"""The topics that the daemon reads and writes."""

from dataclasses import dataclass

from streamer.config.schema import Config
from streamer.errors import ConfigError
from streamer.transport.calls import MAX_RECORD_BYTES
from streamer.transport.interface import Admin, NewTopic, Partition, Refused, Topic, Unavailable

_COMPACT = {"cleanup.policy": "compact", "segment.ms": "600000"}
# Start-up reads whatever has not been compacted yet, so the cleaner is kept close behind.
_STATE = _COMPACT | {
    "segment.bytes": str(16 * 1024 * 1024),
    "min.compaction.lag.ms": "60000",
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "3600000",
}
_LARGE = {"max.message.bytes": str(MAX_RECORD_BYTES)}


def our_topics(name: str) -> list[NewTopic]:
    return [
        NewTopic(f"{name}.state", 1, _STATE),
        NewTopic(f"{name}.tasks", 8, _STATE),
        NewTopic(f"{name}.estimates", 1, _COMPACT | _LARGE),
        NewTopic(f"{name}.batches", 1, _COMPACT),
        NewTopic(f"{name}.rejected", 1, _LARGE),
    ]


class MissingInput(Unavailable):
    pass


def input_topics(admin: Admin, config: Config) -> dict[str, Topic]:
    """The decisions' topic, then the rewards' if there is one."""
    if config.rewards and not config.rewards.topic:
        raise ConfigError("rewards.topic: is required to read rewards from Kafka")
    names = [config.kafka.topic, *([str(config.rewards.topic)] if config.rewards else [])]
    found = admin.topics(names)
    for name in names:
        if name not in found:
            raise MissingInput(f"the input topic {name!r} does not exist")
    if len({topic.partitions for topic in found.values()}) > 1:
        counts = " and ".join(f"{name!r} has {found[name].partitions}" for name in names)
        raise ConfigError(f"rewards.topic: the join needs equal partition counts, and {counts}")
    return {name: found[name] for name in names}


def partitions(topics: dict[str, Topic]) -> list[Partition]:
    return [Partition(name, number) for name, topic in topics.items() for number in range(topic.partitions)]


@dataclass(frozen=True)
class Topics:
    name: str
    task_partitions: int
    reject_bytes: int  # the longest value that fits on the rejected topic

    def of(self, role: str) -> Partition:
        return Partition(f"{self.name}.{role}", 0)

    def tasks(self, number: int) -> Partition:
        return Partition(f"{self.name}.tasks", number % self.task_partitions)

    @classmethod
    def ensure(cls, admin: Admin, name: str) -> "Topics":
        """Creates those that are missing, and refuses state topics that would lose state."""
        wanted = our_topics(name)
        try:
            found = admin.topics(topic.name for topic in wanted)
            if missing := [topic for topic in wanted if topic.name not in found]:
                admin.create(missing)
        except Refused as error:
            raise Refused(f"{error}\nThese topics are needed:\n{_instructions(wanted)}") from None
        for topic in wanted[:2]:
            if (policy := admin.settings(topic.name).get("cleanup.policy", "compact")) != "compact":
                raise ConfigError(
                    f"the topic {topic.name} has cleanup.policy={policy}, which would delete state. "
                    f"It needs:\n{_instructions([topic])}"
                )
        largest = int(admin.settings(f"{name}.rejected").get("max.message.bytes", 1024 * 1024))
        tasks = found.get(f"{name}.tasks", wanted[1])
        return cls(name, tasks.partitions, min(largest, MAX_RECORD_BYTES) * 98 // 100 - 2048)


def _instructions(topics: list[NewTopic]) -> str:
    return "\n".join(
        f"  kafka-topics.sh --create --topic {name} --partitions {count} "
        + " ".join(f"--config {key}={value}" for key, value in settings.items())
        for name, count, settings in topics
    )
