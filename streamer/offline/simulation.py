"""The demo's bandit: four banners, an ε-greedy logger that learns, and three policies of known value."""

import time
from typing import Any

import msgspec
import numpy as np

BANNERS = ["sale", "new_in", "free_shipping", "newsletter"]
_DEVICES = ["phone", "desktop"]
# Click rates by device and banner, for a visitor of average interest.
_RATES = np.array([[0.14, 0.08, 0.11, 0.04], [0.07, 0.15, 0.10, 0.05]])
_BY_DEVICE = 0.9 * np.eye(4)[_RATES.argmax(axis=1)] + 0.1 / 4

SETTINGS: dict[str, Any] = {
    "name": "demo",
    "actions": BANNERS,
    "batches": {"grace": "1s"},
    "policies": {
        "by_device": {"kind": "logged", "field": "candidate", "epsilon": 0.1},
        "always_sale": {"kind": "fixed", "action": "sale"},
        "uniform": {"kind": "uniform"},
    },
}
TRUTH = {
    "by_device": float((_BY_DEVICE * _RATES).sum(axis=1).mean()),
    "always_sale": float(_RATES[:, 0].mean()),
    "uniform": float(_RATES.mean()),
}


class Bandit:
    """The logger ignores the device, which leaves room for a better policy."""

    def __init__(self, seed: int | None, events_per_version: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._events_per_version, self._left, self._deploys = events_per_version, 0, 0
        self._clicks, self._shown = np.ones(4), np.full(4, 10.0)
        self._probs, self._version = np.full(4, 0.25), ""
        self._epoch = time.strftime("%m%d-%H%M%S", time.gmtime())

    def events(self, count: int) -> list[bytes]:
        if self._left <= 0:
            self._deploy()
        self._left -= count
        device, interest = self._rng.integers(2, size=count), self._rng.uniform(-1, 1, count)
        action = self._rng.choice(4, count, p=self._probs)
        click = self._rng.random(count) < _RATES[device, action] * (1 + 0.8 * interest)
        self._clicks += np.bincount(action, click, 4)
        self._shown += np.bincount(action, minlength=4)
        shared = {"version": self._version, "logging_probs": self._probs.tolist()}
        return [
            msgspec.json.encode(
                shared
                | {"action": BANNERS[a], "reward": int(y), "candidate": BANNERS[_RATES[d].argmax()]}
                | {"context": {"device": _DEVICES[d], "interest": x}}
            )
            for d, x, a, y in zip(
                device.tolist(), interest.tolist(), action.tolist(), click.tolist(), strict=True
            )
        ]

    def _deploy(self) -> None:
        epsilon = 0.8 if self._deploys % 4 == 0 else 0.15
        self._probs = (1 - epsilon) * np.eye(4)[(self._clicks / self._shown).argmax()] + epsilon / 4
        self._deploys += 1
        self._left, self._version = self._events_per_version, f"{self._epoch}.{self._deploys}"
