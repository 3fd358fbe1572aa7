"""Decisions that wait for their rewards, and rewards that came first.

What enters between two commits is stored once, as a segment. After that only the segment's `done`
flags change, and it is deleted when the clock passes the last moment that any entry could matter.
"""

import heapq
import math
from collections.abc import Iterable
from typing import Any

from msgspec import Struct, field

from state.ledger import tally


class Decision(Struct, array_like=True, tag=0, gc=False):
    segment: int
    index: int
    id: str
    time: float
    due: float
    position: int
    stamp: float  # the record's own time
    payload: Any  # None once released
    rewards: list[tuple[float, float]]  # time and value


class Reward(Struct, array_like=True, tag=1, gc=False):
    segment: int
    index: int
    id: str
    time: float
    value: float
    target: tuple[int, int] | None  # its decision, in an earlier segment; None if it came first


class Segment(Struct):
    entries: list[Decision | Reward] = field(default_factory=list)
    until: float = -math.inf


class JoinClock(Struct):
    now: float = -math.inf
    latest_decision: float = -math.inf
    recent: list[float] = field(default_factory=list)
    segment: int = 0


class Waiting:
    def __init__(self, wait: float, clock: JoinClock) -> None:
        self.wait = wait
        self.clock = clock
        self.segments: dict[int, Segment] = {}  # sealed
        self.done: dict[int, bytearray] = {clock.segment: bytearray()}
        self._open = Segment()
        self._known: dict[str, Decision] = {}  # waiting, or released less than a wait ago
        self._early: dict[str, list[Reward]] = {}
        self._due: list[tuple[float, int, int, Decision]] = []
        self._forget: list[tuple[float, int, int, Decision | Reward]] = []

    def __len__(self) -> int:
        return len(self._due)

    def restore(self, segments: Iterable[tuple[int, Segment, bytes]]) -> None:
        waiting: dict[tuple[int, int], Decision] = {}
        for number, segment, done in segments:
            self.segments[number], self.done[number] = segment, bytearray(done)
            for entry, finished in zip(segment.entries, done, strict=True):
                if isinstance(entry, Decision):
                    self._known[entry.id] = entry
                    if finished:
                        self._retire(entry)
                    else:
                        waiting[entry.segment, entry.index] = entry
                        heapq.heappush(self._due, (entry.due, entry.segment, entry.index, entry))
                elif entry.target is None and not finished:
                    self._hold(entry)
                elif entry.target in waiting:
                    waiting[entry.target].rewards.append((entry.time, entry.value))

    def is_repeat(self, id: str, time: float) -> bool:
        earlier = self._recall(id)
        return earlier is not None and abs(time - earlier.time) <= self.wait

    def add_decision(
        self, id: str, time: float, due: float, record: tuple[int, float, Any], outcomes: dict[str, int]
    ) -> None:
        decision = Decision(self.clock.segment, len(self._open.entries), id, time, due, *record, [])
        self._append(decision, due + self.wait)
        self._known[id] = decision
        heapq.heappush(self._due, (due, decision.segment, decision.index, decision))
        for reward in self._early.pop(id, ()):
            self.done[reward.segment][reward.index] = 1
            self.add_reward(id, reward.time, reward.value, outcomes)

    def add_reward(self, id: str, time: float, value: float, outcomes: dict[str, int]) -> None:
        decision = self._recall(id)
        place = self.clock.segment, len(self._open.entries)
        if decision is None:
            reward = Reward(*place, id, time, value, None)
            self._append(reward, time + self.wait)
            self._hold(reward)
        elif time < decision.time - self.wait:
            tally(outcomes, "unmatched")
        elif decision.payload is None or time > decision.time + self.wait:
            tally(outcomes, "late")
        else:
            tally(outcomes, "matched")
            decision.rewards.append((time, value))
            if decision.segment != self.clock.segment:
                self._append(
                    Reward(*place, id, time, value, (decision.segment, decision.index)), decision.due
                )

    def release(self, until: float, outcomes: dict[str, int]) -> list[tuple[Decision, Any]]:
        """Every decision due before `until`, rewarded or not, with its payload."""
        released = []
        while self._due and self._due[0][0] < until:
            decision = heapq.heappop(self._due)[3]
            released.append((decision, decision.payload))
            self.done[decision.segment][decision.index] = 1
            self._retire(decision)
        while self._forget and self._forget[0][0] < self.clock.now:
            entry = heapq.heappop(self._forget)[3]
            if isinstance(entry, Reward):
                self._give_up(entry, outcomes)
            elif self._known.get(entry.id) is entry:
                del self._known[entry.id]
        return released

    def give_up_rewards(self, until: float, outcomes: dict[str, int]) -> None:
        for reward in [reward for rewards in self._early.values() for reward in rewards]:
            if reward.time + self.wait < until:
                self._give_up(reward, outcomes)

    def seal(self) -> None:
        """Ends the open segment, and drops the segments that no longer matter."""
        if self._open.entries:
            self.segments[self.clock.segment], self._open = self._open, Segment()
            self.clock.segment += 1
            self.done[self.clock.segment] = bytearray()
        for number in [n for n, segment in self.segments.items() if segment.until < self.clock.now]:
            del self.segments[number], self.done[number]

    def _append(self, entry: Decision | Reward, until: float) -> None:
        self._open.entries.append(entry)
        self._open.until = max(self._open.until, until)
        self.done[entry.segment].append(0)

    def _recall(self, id: str) -> Decision | None:
        decision = self._known.get(id)
        return decision if decision and decision.due + self.wait >= self.clock.now else None

    def _hold(self, reward: Reward) -> None:
        self._early.setdefault(reward.id, []).append(reward)
        heapq.heappush(self._forget, (reward.time + self.wait, reward.segment, reward.index, reward))

    def _retire(self, decision: Decision) -> None:
        decision.payload = None
        heapq.heappush(self._forget, (decision.due + self.wait, decision.segment, decision.index, decision))

    def _give_up(self, reward: Reward, outcomes: dict[str, int]) -> None:
        others = [other for other in self._early.get(reward.id, ()) if other is not reward]
        if len(others) == len(self._early.get(reward.id, ())):
            return
        tally(outcomes, "unmatched")
        self.done[reward.segment][reward.index] = 1
        if others:
            self._early[reward.id] = others
        else:
            del self._early[reward.id]
