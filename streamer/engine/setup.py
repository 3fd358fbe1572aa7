"""What a configuration builds once, and every task shares."""

import json

import msgspec

from state.models import Learner, river_model
from state.models.mean import MeanLearner
from state.models.neighbours import NeighbourLearner
from state.models.ridge import RidgeLearner
from streamer.config.schema import Config
from streamer.engine.policies import Policy
from streamer.errors import ConfigError
from streamer.events.decode import Decoder, RewardDecoder


class Setup:
    def __init__(self, config: Config, wants_context: bool = False) -> None:
        if not config.policies:
            raise ConfigError('policies: at least one is needed, such as [policies.explore] kind = "uniform"')
        self.config = config
        # The context is read only for those who use it, so that it costs no time and rejects nothing.
        wants_context |= (
            config.model.kind not in ("none", "mean", "logged") or config.estimation.estimate_propensity
        )
        wants_context |= any(policy.kind in ("linear", "python") for policy in config.policies.values())
        self.decoder = Decoder(config, wants_context)
        self.reward_decoder = RewardDecoder(config)
        self.actions = len(self.decoder.actions)
        self.policies = [Policy(name, one, self.decoder.actions) for name, one in config.policies.items()]
        self.ids = tuple(policy.id for policy in self.policies)
        baseline = config.estimation.baseline
        self.baseline = None if baseline is None else list(config.policies).index(baseline)
        self.versus_ids = (
            () if self.baseline is None else tuple(f"{i} {self.ids[self.baseline]}" for i in self.ids)
        )
        self.model_settings = json.dumps(msgspec.to_builtins(config.model), sort_keys=True)
        # Large enough to spread NumPy's overhead, and small enough for [event, action] arrays.
        self.chunk = max(64, min(4096, 500_000 // self.actions))
        if config.model.kind == "river":
            try:
                river_model.check(str(config.model.name), config.model.params, config.model.scale)
            except ValueError as error:
                raise ConfigError(f"model.class: {error}") from None

    def learner(self) -> Learner | None:
        model = self.config.model
        match model.kind:
            case "ridge":
                return RidgeLearner(model.max_features)
            case "mean":
                return MeanLearner()
            case "kernel":
                return NeighbourLearner(model.max_features, model.memory, None, model.bandwidth)
            case "knn":
                return NeighbourLearner(model.max_features, model.memory, model.neighbours, None)
            case "river":
                return river_model.RiverLearner(
                    model.max_features, str(model.name), model.params, model.scale
                )
        return None
