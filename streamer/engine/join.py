"""Joins rewards to decisions by id, taking both streams in order of event time.

The order depends on the streams' contents alone, so a backlog, a lagging topic and a restart all
give what live traffic gives.
"""

import math

import numpy as np

from state.arrays import Floats
from state.ledger import Head
from state.waiting import Waiting
from streamer.config.schema import Rewards
from streamer.engine.inbox import Flow, Inbox, Item
from streamer.events.records import Fault, Records, Reject

# The clock is the earliest of this many records, since a live stream shows no later ones to check against.
_CONFIRMATIONS = 8
_REPEAT = Fault("repeated_id", "a decision with this id came within the wait", skip=True)


class Join:
    def __init__(self, settings: Rewards, waiting: Waiting, head: Head) -> None:
        self._settings, self._waiting, self._head = settings, waiting, head
        self.decisions, self.rewards = Inbox(settings.wait), Inbox(settings.wait)
        self._released: list[tuple[object, int, float, float]] = []

    def advance(self, decision_flow: Flow, reward_flow: Flow) -> list[Reject]:
        """Takes records for as long as it is certain which stream is next."""
        decisions, rewards = self.decisions, self.rewards
        decision_limit, reward_limit = decisions.limit(decision_flow), rewards.limit(reward_flow)
        rejects: list[Reject] = []
        while True:
            decision_at = _next_place(decisions, decision_limit, decision_flow)
            reward_at = _next_place(rewards, reward_limit, reward_flow)
            # A stream that may yet bring an earlier record stands at -inf, and so holds the other up.
            is_reward = reward_at < decision_at
            inbox, limit = (rewards, reward_limit) if is_reward else (decisions, decision_limit)
            if decision_at == reward_at == -math.inf and inbox.taken >= limit:
                is_reward, inbox, limit = True, rewards, reward_limit
            if inbox.taken >= limit:
                break
            item = inbox.items[inbox.taken]
            inbox.taken += 1
            fault = item.fault or self._take(item, min(decision_at, reward_at), is_reward, len(inbox) > 0)
            if fault:
                rejects.append(Reject(item.position, item.value, fault, is_reward))
        self._head.pending = len(self._waiting)
        return rejects

    def flush(self, until: float) -> None:
        """Lets the wait end without a record to show that time has passed."""
        self._release(until)
        self._waiting.give_up_rewards(until, self._head.joined)
        self._head.pending = len(self._waiting)

    def take_released(self) -> tuple[Records, Floats] | None:
        if not self._released:
            return None
        values, positions, stamps, rewards = zip(*self._released, strict=True)
        self._released = []
        return Records(list(values), positions, stamps), np.array(rewards)

    def _take(self, item: Item, place: float, is_reward: bool, has_followers: bool) -> Fault | None:
        waiting, clock, wait = self._waiting, self._waiting.clock, self._settings.wait
        clock.recent.append(place)
        if len(clock.recent) >= _CONFIRMATIONS:
            clock.now = max(clock.now, min(clock.recent))
            del clock.recent[0]
            self._release(clock.now)
        if is_reward:
            waiting.add_reward(item.id, item.time, item.payload, self._head.joined)
            return None
        if waiting.is_repeat(item.id, item.time):
            return _REPEAT
        # Decisions leave in the order they came, but one dated far ahead must not hold up the rest.
        turn = max(clock.latest_decision, item.time)
        if (
            item.time
            <= max(clock.now, clock.latest_decision, place if has_followers else -math.inf) + 2 * wait
        ):
            clock.latest_decision = turn
        waiting.add_decision(
            item.id, item.time, turn + wait, (item.position, item.stamp, item.payload), self._head.joined
        )
        return None

    def _release(self, until: float) -> None:
        for decision, payload in self._waiting.release(until, self._head.joined):
            self._released.append(
                (payload, decision.position, decision.stamp, self._combined(decision.rewards))
            )

    def _combined(self, rewards: list[tuple[float, float]]) -> float:
        if not rewards:
            return self._settings.default
        if self._settings.combine == "first":
            return min(rewards, key=lambda reward: reward[0])[1]
        values = [value for _, value in rewards]
        return max(values) if self._settings.combine == "max" else math.fsum(values)


def _next_place(inbox: Inbox, limit: int, flow: Flow) -> float:
    if inbox.taken >= limit:
        return math.inf if flow is Flow.SILENT else -math.inf
    # A bad record has no time, and goes at once.
    return -math.inf if inbox.items[inbox.taken].fault else inbox.places[inbox.taken]
