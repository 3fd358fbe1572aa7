"""What the daemon needs of a broker. Every call returns or raises within a time limit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from streamer.errors import RunError
from streamer.events.records import Records


class Unavailable(RunError):
    """The broker did not answer, or not as expected. Connect again, and trust only what is stored."""


class Refused(Unavailable):
    """The broker would not let us in, or not let us do this."""


class Aborted(Exception):
    """A transaction failed, and it is certain that none of it took effect."""


class Partition(NamedTuple):
    topic: str
    number: int


class Topic(NamedTuple):
    partitions: int
    id: str | None


class NewTopic(NamedTuple):
    name: str
    partitions: int
    settings: dict[str, str]


class Outgoing(NamedTuple):
    partition: Partition
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


class Membership(NamedTuple):
    token: Any  # fences a commit; None while outside the group
    owned: Mapping[int, int]  # partition numbers, each with a lease that is new at each assignment


# "stable" is the end as a read_committed reader can reach it; "written" includes open transactions.
Edge = Literal["start", "stable", "written"]


class Reader(Protocol):
    """Reads committed records from the partitions that it is told to, outside any group."""

    def assign(self, partition: Partition, offset: int) -> None: ...
    def unassign(self, partition: Partition) -> None: ...
    def poll(self, seconds: float) -> list[tuple[Partition, list[Any]]]: ...
    def records(self, messages: list[Any]) -> Records: ...
    def keys(self, messages: list[Any]) -> list[bytes | None]: ...
    def close(self) -> None: ...

    def position(self, partition: Partition) -> int:
        """Past all that was polled, and past any markers, aborted records and gaps that follow it."""


class Member(Protocol):
    """A place in the consumer group. It reads nothing, so a rebalance never holds up the reader."""

    def membership(self) -> Membership: ...
    def close(self) -> None: ...


class Writer(Protocol):
    def send(self, records: Sequence[Outgoing]) -> None:
        """Returns once every record is stored. For a writer with no transactional id."""

    def commit(self, records: Sequence[Outgoing], offsets: Mapping[Partition, int], token: Any) -> None:
        """All or nothing. Raises `Aborted` for nothing, and `Unavailable` when it cannot tell."""

    def close(self) -> None: ...


class Admin(Protocol):
    def topics(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those that exist."""

    def settings(self, topic: str) -> dict[str, str]:
        """Empty when we may not read them."""

    def create(self, topics: Sequence[NewTopic]) -> None: ...
    def offsets(self, partitions: Iterable[Partition], edge: Edge) -> dict[Partition, int]: ...
    def close(self) -> None: ...


class Broker(Protocol):
    def admin(self) -> Admin: ...
    def reader(self) -> Reader: ...
    def member(self, topic: str) -> Member: ...
    def writer(self, transactional_id: str | None) -> Writer: ...
