"""Every configuration key, with its type, range and default."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

Text = Annotated[str, Meta(min_length=1)]
Share = Annotated[float, Meta(ge=0, le=1)]
Positive = Annotated[int, Meta(ge=1)]

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)\s*"


class Duration(float):
    """Seconds, written as a number or as text such as "500ms", "10m" or "1h30m"."""

    @classmethod
    def parse(cls, value: object) -> "Duration":
        text = str(value).strip().lower()
        if re.fullmatch(r"\d+(\.\d+)?", text):
            return cls(text)
        if re.fullmatch(f"({_DURATION_PART})+", text):
            return cls(sum(float(n) * _UNITS[unit] for n, unit in re.findall(_DURATION_PART, text)))
        raise ValueError(f'{value!r} is not a duration such as "500ms", "30s", "10m", "1h" or "1d"')


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Security(Section, frozen=True):
    protocol: Literal["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"] = "plaintext"
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: Text | None = None
    password_env: Text | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password_env: Text | None = None
    key_password_file: Path | None = None


class Kafka(Section, frozen=True):
    bootstrap_servers: Text = "127.0.0.1:9092"
    topic: Text = "decisions"
    client: Literal["auto", "kafka-python", "confluent"] = "auto"
    commit_interval: Duration = Duration(1)
    session_timeout: Duration = Duration(30)
    on_data_loss: Literal["stop", "skip"] = "stop"
    output_format: Literal["json", "msgpack"] = "json"
    replication_factor: Positive | None = None
    security: Security = Security()

    @property
    def patience(self) -> float:
        """Seconds in which a dead replica leaves the group, and its open transaction times out."""
        return 2 * self.session_timeout + 20


# What a configuration with no [kafka] table holds.
UNSET_KAFKA = Kafka()


class Metrics(Section, frozen=True):
    listen: Text = "127.0.0.1:9464"
    stuck_after: Duration = Duration(120)


class Logging(Section, frozen=True):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Fields(Section, frozen=True):
    version: Text = "version"
    action: Text = "action"
    reward: Text = "reward"
    propensity: Text = "propensity"
    logging_probs: Text = "logging_probs"
    context: Text | list[Text] = "context"
    available: Text = "available"
    predictions: Text = "predictions"
    id: Text = "id"
    timestamp: Text = "timestamp"


class Events(Section, frozen=True):
    format: Literal["auto", "json", "msgpack", "dsjson", "csv"] = "auto"
    encoding: Text | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    fields: Fields = Fields()


class Batches(Section, frozen=True):
    every: Duration | None = None
    grace: Duration = Duration(60)
    keep: Annotated[int, Meta(ge=16)] = 1000


class Model(Section, frozen=True):
    kind: Literal["ridge", "mean", "logged", "none", "river", "kernel", "knn"] = "ridge"
    max_features: Annotated[int, Meta(ge=1, le=2000)] = 256
    name: Text | None = field(default=None, name="class")
    params: dict[str, Any] = {}
    scale: bool = True
    memory: Annotated[int, Meta(ge=1, le=100_000)] = 4000
    neighbours: Positive = 10
    bandwidth: Annotated[float, Meta(gt=0, lt=1e30)] | None = None


Headline = Literal["ivw", "pba2ipw", "eba2ipw", "a2ipw", "badaipw", "adadm", "snips", "badr", "ba2ipwis"]


class Estimation(Section, frozen=True):
    headline: Headline | None = None
    confidence: Annotated[float, Meta(ge=0.5, lt=1)] = 0.95
    window: Positive = 48
    baseline: Text | None = None
    partial_support: bool = False
    estimate_propensity: bool = False
    max_weight: Annotated[float, Meta(ge=1, lt=1e30)] | None = None
    steps: Annotated[int, Meta(ge=1, le=1000)] = 10
    stability: Annotated[float, Meta(ge=0, lt=1e30)] = 1.0


class RewardFields(Section, frozen=True):
    id: Text | None = None
    reward: Text | None = None
    timestamp: Text | None = None


class Rewards(Section, frozen=True):
    topic: Text | None = None
    wait: Duration = Duration(600)
    idle: Duration | None = None
    default: Annotated[float, Meta(ge=-1e15, le=1e15)] = 0.0
    combine: Literal["first", "sum", "max"] = "first"
    fields: RewardFields = RewardFields()


class Policy(Section, frozen=True):
    kind: Literal["uniform", "fixed", "logged", "linear", "python"]
    epsilon: Share = 0.0
    revision: str | int | None = None
    action: int | str | None = None
    probs: list[Share] | dict[str, Share] | None = None
    field: Text | None = None
    file: Path | None = None
    callable: Text | None = None


class Config(Section, frozen=True, kw_only=True):
    name: str = "ope"
    actions: Positive | list[str | int]
    kafka: Kafka = UNSET_KAFKA
    metrics: Metrics = Metrics()
    logging: Logging = Logging()
    events: Events = Events()
    batches: Batches = Batches()
    model: Model = field(default_factory=Model)
    estimation: Estimation = Estimation()
    rewards: Rewards | None = None
    policies: dict[str, Policy] = {}

    @property
    def action_names(self) -> list[str]:
        actions = range(self.actions) if isinstance(self.actions, int) else self.actions
        return [str(action) for action in actions]

    @property
    def headline(self) -> str:
        return self.estimation.headline or ("ba2ipwis" if self.estimation.partial_support else "ivw")
