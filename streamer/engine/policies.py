"""The policies under evaluation: each gives its probability of every action at every event."""

import hashlib
import importlib
import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from state.arrays import Bools, Floats
from state.models.linear import softmax
from streamer.config import schema
from streamer.config.validate import suggest
from streamer.engine import policy_file
from streamer.errors import ConfigError
from streamer.events.actions import Actions, improper
from streamer.events.context import plain_context
from streamer.events.decode import Decoded
from streamer.events.records import shown

Choice = Callable[[Decoded], Floats]


class Policy:
    def __init__(self, name: str, settings: schema.Policy, actions: Actions) -> None:
        self.name = name
        self._epsilon = settings.epsilon
        try:
            self._choose, definition = _KINDS[settings.kind](settings, actions)
        except ConfigError as error:
            raise ConfigError(f"policies.{name}.{error}") from None
        spread_over = len(actions) if settings.epsilon else None
        revision = None if settings.revision is None else str(settings.revision)
        text = json.dumps([settings.kind, definition, settings.epsilon, spread_over, revision])
        # Sums are stored under this id, so a redefined policy never meets its old ones.
        self.id = f"{name}#{hashlib.sha256(text.encode()).hexdigest()[:12]}"

    def probabilities(self, decoded: Decoded) -> Floats:
        return finished(self._choose(decoded), decoded.events.available, self._epsilon)


def finished(probs: Floats, available: Bools | None, epsilon: float) -> Floats:
    """Renormalises over the available actions, then mixes with uniform."""
    uniform: Floats | float = 1 / probs.shape[-1]
    if available is not None:
        uniform = available / available.sum(axis=1, keepdims=True)
        kept = probs * available
        total = kept.sum(axis=1, keepdims=True)
        scaled = np.where(total > 0, kept / np.where(total > 0, total, 1), uniform)
        probs = np.where(available.all(axis=1, keepdims=True), probs, scaled)
    return (1 - epsilon) * probs + epsilon * uniform if epsilon else probs


def _normalised(probs: Floats) -> Floats:
    """Mends coarse rounding, and leaves the log's own figures alone when they are close enough."""
    total = probs @ np.ones(probs.shape[1])
    coarse = np.abs(total - 1) > 1e-4
    probs[coarse] /= total[coarse, None]
    return probs


def _checked(column: list[Any], source: str, actions: Actions, decoded: Decoded) -> Floats:
    probs = actions.vectors(column, single=True)
    missing, wrong = np.isnan(probs[:, 0]), improper(probs)
    decoded.faults.where(missing, "missing_policy", f"no value from {source}")
    rule = f"{source} must give an action, or {len(actions)} probabilities that sum to 1"
    decoded.faults.where(wrong, "bad_policy", rule, column)
    probs[missing | wrong] = 1 / len(actions)
    return _normalised(probs)


def _uniform(settings: schema.Policy, actions: Actions) -> tuple[Choice, object]:
    return lambda _: np.full(len(actions), 1 / len(actions)), len(actions)


def _fixed(settings: schema.Policy, actions: Actions) -> tuple[Choice, object]:
    if settings.probs is None and actions.index(settings.action) < 0:
        hint = suggest(str(settings.action), actions.names)
        raise ConfigError(f"action: {settings.action!r} is not among the actions; {hint}")
    probs = actions.vectors([settings.action if settings.probs is None else settings.probs], single=True)
    if improper(probs)[0]:
        raise ConfigError(f"probs: must give the {len(actions)} actions probabilities that sum to 1")
    chosen = _normalised(probs)[0]
    return lambda _: chosen, np.trim_zeros(chosen, "b").tolist()


def _logged(settings: schema.Policy, actions: Actions) -> tuple[Choice, object]:
    path = str(settings.field)
    return lambda decoded: _checked(decoded.rows.column(path), repr(path), actions, decoded), path


def _linear(settings: schema.Policy, actions: Actions) -> tuple[Choice, object]:
    model, digest = policy_file.load(Path(str(settings.file)), actions.names)

    def choose(decoded: Decoded) -> Floats:
        return linear_probabilities(
            model.predict(decoded.events.context, len(actions)), decoded.events.available
        )

    def linear_probabilities(logits: Floats, available: Bools | None) -> Floats:
        # Actions appended since it was learned are taken only when nothing else can be.
        logits[:, len(model.intercepts) :] = -1e300
        return softmax(logits if available is None else np.where(available, logits, -np.inf))

    return choose, digest


def _python(settings: schema.Policy, actions: Actions) -> tuple[Choice, object]:
    target = str(settings.callable)
    function = _import(target)

    def choose(decoded: Decoded) -> Floats:
        answers: list[Any] = [None] * len(decoded.events)
        for row in range(len(answers)):
            try:
                if row not in decoded.faults:
                    answer = function(plain_context(decoded.features, row))
                    # The function may reuse one buffer for every answer.
                    answers[row] = answer.copy() if isinstance(answer, list | dict | np.ndarray) else answer
            except Exception as error:
                decoded.faults.add(row, "policy_error", f"{target} raised {shown(error)}")
        return _checked(answers, target, actions, decoded)

    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = ""
    return choose, [target, source]


def _import(target: str) -> Callable[[Any], Any]:
    module, _, name = target.partition(":")
    if not module or not name:
        raise ConfigError(f'callable: must be "module:name", not {target!r}')
    if "" not in sys.path:
        sys.path.append("")
    try:
        function: Callable[[Any], Any] = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise ConfigError(f"callable: cannot load {target!r}: {error}") from None
    if not callable(function):
        raise ConfigError(f"callable: {target!r} is not a function")
    return function


_KINDS = {"uniform": _uniform, "fixed": _fixed, "logged": _logged, "linear": _linear, "python": _python}
