"""A task: one input partition, from its records to its ledger."""

import numpy as np

from state.arrays import Floats
from state.ledger import tally
from state.task import TaskState
from state.waiting import JoinClock, Waiting
from streamer.engine.batches import Batches, Watcher
from streamer.engine.inbox import Flow
from streamer.engine.join import Join
from streamer.engine.setup import Setup
from streamer.events.decode import Decoded
from streamer.events.records import Records, Reject


class Task:
    def __init__(
        self, setup: Setup, state: TaskState, joins: bool = False, watcher: Watcher | None = None
    ) -> None:
        self.state = state
        self.rejects: list[Reject] = []  # for the owner to take
        self.join: Join | None = None
        self._setup, self._head = setup, state.ledger.head
        self._batches = Batches(setup, state, watcher)
        if joins and (settings := setup.config.rewards):
            if state.waiting is None:
                state.waiting = Waiting(float(settings.wait), JoinClock())
            self.join = Join(settings, state.waiting, self._head)

    def add(self, records: Records) -> None:
        """Counts the records; or, with a join, checks them and puts them in its inbox."""
        for part, _ in records.parts(self._setup.chunk):
            if self.join is None:
                self._count(part, None)
            else:
                decoded = self._decode(part, np.zeros(len(part.values)))
                self.join.decisions.extend(part, self._setup.decoder.stamp(part, decoded))

    def add_rewards(self, records: Records) -> None:
        if self.join is not None:
            self.join.rewards.extend(records, self._setup.reward_decoder.decode(records))

    def advance(self, decisions: Flow, rewards: Flow, flush_until: float | None = None) -> None:
        """Runs the join as far as it can go, and counts the decisions that have waited enough."""
        if self.join is None:
            return
        self._reject(self.join.advance(decisions, rewards))
        if flush_until is not None:
            self.join.flush(flush_until)
        if released := self.join.take_released():
            records, values = released
            for part, rows in records.parts(self._setup.chunk):
                self._count(part, values[rows])

    def _decode(self, records: Records, rewards: Floats | None) -> Decoded:
        decoded = self._setup.decoder.decode(records, self._head.dsjson, rewards)
        self._head.dsjson = decoded.dsjson
        if len(decoded.events):
            decoded.events.targets = [policy.probabilities(decoded) for policy in self._setup.policies]
        return decoded

    def _count(self, records: Records, rewards: Floats | None) -> None:
        decoded = self._decode(records, rewards)
        events = decoded.events
        if decoded.faults:
            events = events.take(np.delete(np.arange(len(events)), list(decoded.faults)))
        faults = sorted(decoded.record_faults().items())
        self._reject([Reject(records.positions[i], records.values[i], fault) for i, fault in faults])
        self._batches.add(events)

    def _reject(self, rejects: list[Reject]) -> None:
        for reject in rejects:
            tally(self._head.skipped if reject.fault.skip else self._head.rejected, reject.fault.reason)
        self.rejects += [reject for reject in rejects if not reject.fault.skip]
