"""One policy over one history: every estimator, the headline, and the lifts."""

import math
from functools import cached_property
from typing import Any

from state import cell
from state.arrays import Floats
from state.sums import COUNT, MEAN, effective
from streamer.config.schema import Config
from streamer.estimators import paper
from streamer.estimators.estimate import Estimate, anytime_interval, fixed_interval
from streamer.estimators.ivw import ivw, unseen_variance
from streamer.estimators.support import Supported, ba2ipwis
from streamer.report.history import History, Series

Json = dict[str, Any]
UNKNOWN: Json = {"value": None, "stderr": None, "interval": None, "anytime": None}
# Below this, large weights are missing from the log, and so are missing from its count of effective events.
_LEAST_MEAN_WEIGHT = 0.8
_ALWAYS = ("ivw", "pba2ipw", "eba2ipw", "a2ipw", "badaipw", "adadm", "snips")


def estimator_names(config: Config) -> list[str]:
    settings = config.estimation
    return [*_ALWAYS, *["badr"] * settings.estimate_propensity, *["ba2ipwis"] * settings.partial_support]


class Evaluation:
    def __init__(self, config: Config, history: History, policy: str, series: Series) -> None:
        self.config, self.history, self.policy, self.series = config, history, policy, series
        self.weighted = ivw(series.halves, history.reward_range)

    @classmethod
    def of(cls, config: Config, history: History, policy: str) -> "Evaluation | None":
        series = history.series(policy)
        return None if series is None else cls(config, history, policy, series)

    @cached_property
    def supported(self) -> Supported | None:
        batches = self.history.by_action(self.policy) if self.config.estimation.partial_support else []
        total = self.series.total
        residual = float(total[cell.RESIDUAL, MEAN] / max(1, total[cell.DESIGN, MEAN]))
        return ba2ipwis(batches, residual, self.history.reward_range) if batches else None

    def estimate(self, name: str) -> Estimate:
        series = self.series
        match name:
            case "ivw" | "badr":
                return self.weighted.estimate
            case "pba2ipw":
                return paper.mean_of_batches(series.batches[:, cell.SCORE], series.multiplicity)
            case "eba2ipw":
                return paper.efficient(
                    series.batches[:, cell.SCORE], series.multiplicity, self.config.estimation.steps
                )
            case "a2ipw":
                return paper.mean_of_events(series.total[cell.SCORE])
            case "badaipw":
                return paper.mean_of_batches(series.batches[:, cell.IPW], series.multiplicity)
            case "adadm":
                # Its spread says nothing of its bias.
                return Estimate(float(series.total[cell.DIRECT, MEAN]))
            case "snips":
                return paper.mean_of_events(series.total[cell.SNIPS])
        return self.supported.estimate if self.supported else Estimate()

    @property
    def effective(self) -> float:
        """Behind the headline estimate."""
        if self.config.headline == "ba2ipwis":
            return self.supported.effective if self.supported else 0.0
        return (
            self.weighted.effective if self.config.headline in ("ivw", "badr") else self._unweighted_effective
        )

    def headline(self) -> Json:
        return self._with_intervals(self.estimate(self.config.headline), self.effective)

    def lift(self) -> Json:
        """The policy minus the rewards really served, paired event by event."""
        if self._lacks_support:
            return self._unpaired(paper.mean_of_events(self.history.rewards), self.effective)
        return self._paired(self.series.total[cell.LIFT], [self])

    def versus(self, baseline: "Evaluation", differences: Floats) -> Json:
        if self._lacks_support or baseline._lacks_support:
            return self._unpaired(baseline.estimate("ba2ipwis"), min(self.effective, baseline.effective))
        return self._paired(differences, [self, baseline])

    @property
    def _lacks_support(self) -> bool:
        return self.config.estimation.partial_support and bool(self.series.total[cell.UNSUPPORTED, MEAN] > 0)

    @property
    def _unweighted_effective(self) -> float:
        total = self.series.total
        return float(effective(total[cell.SCORE]) / max(1, total[cell.DESIGN, MEAN]))

    def _paired(self, differences: Floats, sides: list["Evaluation"]) -> Json:
        value, stderr = paper.mean_of_events(differences)
        if stderr is None:
            return dict(UNKNOWN)
        share = 1 / float(differences[COUNT])
        unseen = sum(unseen_variance(side.series.halves, share, self.history.reward_range) for side in sides)
        events = float(effective(differences))
        worst = max(1.0, *(float(side.series.total[cell.DESIGN, MEAN]) for side in sides))
        return self._with_intervals(Estimate(value, math.sqrt(stderr**2 + unseen)), events / worst, events)

    def _unpaired(self, other: Estimate, informative: float) -> Json:
        """Paired scores are biased where support is missing. Adding errors is safe at any correlation."""
        own = self.estimate("ba2ipwis")
        if own.value is None or other.value is None:
            return dict(UNKNOWN)
        stderr = None if own.stderr is None or other.stderr is None else own.stderr + other.stderr
        return self._with_intervals(Estimate(own.value - other.value, stderr), informative)

    def _with_intervals(self, estimate: Estimate, informative: float, events: float | None = None) -> Json:
        confidence = self.config.estimation.confidence
        events = events or float(effective(self.series.total[cell.SCORE]))
        weight, unsupported = self.series.total[[cell.WEIGHT, cell.UNSUPPORTED], MEAN]
        if weight + unsupported < _LEAST_MEAN_WEIGHT:
            informative = 0
        return estimate._asdict() | {
            "interval": fixed_interval(estimate, confidence),
            "anytime": anytime_interval(estimate, confidence, events, informative),
        }
