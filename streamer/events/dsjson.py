"""Vowpal Wabbit's and Personalizer's DSJSON, translated into our event fields."""

import math
from collections.abc import Mapping
from typing import Any

from streamer import limits
from streamer.config.schema import Fields
from streamer.events.records import Fault, shown
from streamer.events.values import number

_MARKERS = ("_label_cost", "_labelIndex", "_skipLearn", "_outcomes", "VWState", "RewardValue")
CHECKPOINT = Fault("checkpoint", "a checkpoint line", skip=True)


def is_dsjson(line: Mapping[str, Any]) -> bool:
    return any(marker in line for marker in _MARKERS)


def is_checkpoint(value: Any) -> bool:
    return isinstance(value, bytes) and value.startswith(b"[")


def translate(
    line: Mapping[str, Any], fields: Fields, names: list[str]
) -> tuple[dict[str, Any], float] | Fault:
    """The line with our fields added, and the number of events that it stands for."""
    if line.get("_skipLearn") is True:
        return Fault("skip_learn", "marked _skipLearn", skip=True)
    if "RewardValue" in line and "a" not in line:
        return Fault("observation", "a reward with no decision", skip=True)
    if "_outcomes" in line:
        return Fault("bad_dsjson", "slates and conditional bandits (_outcomes) are not supported")
    listed, probs = line.get("a"), line.get("p")
    if not (isinstance(listed, list) and isinstance(probs, list) and 0 < len(listed) == len(probs)):
        return Fault("bad_dsjson", "a and p must be lists of one length")
    if set(map(type, listed)) != {int} or len(set(listed)) < len(listed):
        return Fault("bad_dsjson", f"a must hold distinct whole numbers, not {shown(listed)}")
    index = line.get("_labelIndex")
    base = 1 if index is None else listed[0] - number(index)
    if base not in (0, 1) or min(listed) < base:
        return Fault("bad_dsjson", "_labelIndex does not settle whether a counts from 0 or from 1")
    if max(listed) - base >= len(names):
        return Fault("unknown_action", f"a holds {shown(max(listed))}, and there are {len(names)} actions")
    dropped = number(line.get("pdrop") or 0)
    if not 0 <= dropped <= limits.LARGEST_DROP:
        return Fault(
            "bad_dsjson", f"pdrop must be from 0 to {limits.LARGEST_DROP}, not {shown(line['pdrop'])}"
        )

    actions = [names[action - int(base)] for action in listed]
    # In apprentice mode _label_cost only says whether the baseline was imitated.
    cost = number(line.get("_original_label_cost"))
    event = {
        **line,
        fields.action: actions[0],
        fields.reward: 0.0 - (number(line.get("_label_cost")) if math.isnan(cost) else cost),
        # Some writers fold pdrop into _label_probability.
        fields.propensity: probs[0],
        fields.logging_probs: dict(zip(actions, probs, strict=True)),
        fields.available: actions,
    }
    model, shared = line.get("VWState"), line.get("c")
    own = {
        "version": (model.get("m") if isinstance(model, dict) else None) or "N/A",
        "id": line.get("EventId"),
        "timestamp": line.get("Timestamp"),
        "context": _shared_features(shared) if isinstance(shared, dict) else None,
    }
    event |= {name: value for name, value in own.items() if getattr(fields, name) == name}
    return event, 1 / (1 - dropped)


def _shared_features(context: dict[Any, Any]) -> dict[Any, Any]:
    """A leading underscore marks the actions' features (_multi) and metadata."""
    return {key: value for key, value in context.items() if not str(key).startswith("_")}
