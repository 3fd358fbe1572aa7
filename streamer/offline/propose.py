"""Proposes a configuration from the start of a log, with a comment on each guess."""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from streamer import limits
from streamer.config.schema import Events
from streamer.errors import RunError
from streamer.events import dsjson
from streamer.events.records import Fault
from streamer.events.rows import Parser
from streamer.events.values import label
from streamer.files.header import Wanted, simplified
from streamer.files.log import read_log

_SAMPLE = 20_000
_SPELLINGS = {
    "action": "action action_id chosen_action arm arm_id item_id item ad_id variant treatment choice",
    "reward": "reward click clicked is_click conversion converted revenue outcome label",
    "propensity": "propensity propensity_score pscore action_prob action_probability probability prob p",
    "logging_probs": "logging_probs action_probs probs probabilities pmf",
    "version": "version policy_version model_version model_id policy_id policy model",
    "timestamp": "timestamp event_time time ts datetime created_at date",
    "available": "available available_actions candidates",
    "id": "id event_id decision_id request_id impression_id",
    "context": "context features ctx",
}
_FEATURE = re.compile(r"(.*(feature|feat_|context|ctx_).*|[xf]_?\d+)")


def propose(path: str, settings: Events) -> str:
    names = [name for spellings in _SPELLINGS.values() for name in spellings.split()]
    parser = Parser(["*"], "auto")
    chunks = read_log(path, Wanted(names, {}, [], set(names), ""), settings, lambda _: None)
    parsed = map(parser.mapping, islice((value for chunk in chunks for value in chunk.values), _SAMPLE))
    rows = [row for row in parsed if not isinstance(row, Fault)]
    if not rows:
        raise RunError(f"{path}: no record could be read")
    is_dsjson = any(map(dsjson.is_dsjson, rows))
    lines = _for_dsjson(rows) if is_dsjson else _for_fields([dict(_leaves(row)) for row in rows])
    intro = [f"# Proposed from {len(rows)} records. Each comment marks a guess to check.", 'name = "ope"']
    return "\n".join([*intro, *lines, "", "[policies.explore]", 'kind = "uniform"', ""])


def _leaves(row: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if isinstance(key, str) and key and key.isprintable():
            yield prefix + key, value
            whole = simplified(key) in f"{_SPELLINGS['context']} {_SPELLINGS['logging_probs']}".split()
            if isinstance(value, dict) and not whole and prefix.count(".") < 3:
                yield from _leaves(value, f"{prefix}{key}.")


def _for_dsjson(rows: list[Mapping[str, Any]]) -> list[str]:
    lists = [row["a"] for row in rows if isinstance(row.get("a"), list)]
    count = max((max([len(a), *(n for n in a if type(n) is int)]) for a in lists), default=2)
    return [f"actions = {count}  # guess: the most that any line lists", "", "[events]", 'format = "dsjson"']


def _for_fields(rows: list[dict[str, Any]]) -> list[str]:
    paths = list(dict.fromkeys(path for row in rows for path in row))
    ends = {simplified(path.rpartition(".")[2]): path for path in reversed(paths)}
    found = {
        role: ends[matches[0]]
        for role, spellings in _SPELLINGS.items()
        if (matches := [name for name in spellings.split() if name in ends])
    }
    if "action" not in found:
        raise RunError(f"no field looks like the action; the log has {', '.join(paths[:30])}")
    others = [path for path in paths if path not in found.values()]
    features = [] if "context" in found else [path for path in others if _FEATURE.fullmatch(simplified(path))]
    lines = [_actions([row.get(found["action"]) for row in rows]), "", "[events.fields]"]
    lines += [f"{role} = {_toml(path)}  # guess: by its name" for role, path in found.items()]
    if features:
        lines.append(f"context = {_toml(features[: limits.FEATURES])}  # guess: by their names")
    if unused := [path for path in others if path not in features]:
        lines.append(f"# Not used: {', '.join(unused[:20])}{', ...' * (len(unused) > 20)}")
        lines.append("# Add to `context` only what was known before the decision.")
    if "reward" not in found:
        lines.append("# No field looks like the reward. Name it here, or join it with [rewards].")
    if "version" not in found and "timestamp" in found:
        lines += ["", "[batches]", 'every = "1d"  # guess: no field looks like the policy\'s version']
    elif "version" not in found:
        lines.append("# No field looks like the policy's version or the time. One of them is needed.")
    if not found.keys() & {"propensity", "logging_probs"}:
        lines += [
            "",
            "[estimation]",
            "estimate_propensity = true  # guess: no field looks like the propensity",
        ]
    return lines


def _actions(column: list[Any]) -> str:
    names = sorted({re.sub(r"^(\d+)[.,]0+$", r"\1", name) for value in column if (name := label(value))})
    note = "# guess: those in the sample; add any that it lacks"
    if names and all(re.fullmatch(r"0|[1-9]\d{0,17}", name) for name in names):
        numbers = sorted(map(int, names))
        dense = numbers[0] == 0 and numbers[-1] < 2 * len(numbers)
        return f"actions = {numbers[-1] + 1 if dense else numbers}  {note}"
    return f"actions = {_toml(names)}  {note}"


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
