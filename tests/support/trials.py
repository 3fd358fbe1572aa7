"""One seeded run of each statistical claim. The benchmark repeats them at length, and CI briefly."""

import numpy as np

from streamer.report.warnings import warnings
from tests.support.worlds import WORLDS, ads, contextual, covers, final, looks

LOGGED = ("distribution", "propensities")


def interval_of(estimate):
    return [estimate.value - 1.96 * estimate.stderr, estimate.value + 1.96 * estimate.stderr]


def coverage_trial(world, seed, every_batch=True):
    run, result = WORLDS[world](np.random.default_rng([1, seed])), {}
    for logged in LOGGED:
        missed = issued = False
        for look in looks(run, logged):
            if every_batch and (anytime := look().headline()["anytime"]):
                issued, missed = True, missed or not covers(anytime, run.truth)
        evaluation = look()
        headline = evaluation.headline()
        result[logged] = {
            "error": headline["value"] - run.truth,
            "stderr": headline["stderr"],
            "covered": covers(headline["interval"], run.truth),
            "issued": issued,
            "missed": missed,
            "lift": covers(evaluation.lift()["interval"], run.truth - run.served),
        }
    for name in ("a2ipw", "eba2ipw"):
        estimate = evaluation.estimate(name)
        result[name] = {
            "error": estimate.value - run.truth,
            "covered": covers(interval_of(estimate), run.truth),
        }
    return result


def _outcomes(run, evaluation, names):
    estimates = {name: evaluation.estimate(name) for name in names}
    return {
        name: {"error": found.value - run.truth, "covered": covers(interval_of(found), run.truth)}
        for name, found in estimates.items()
    }


def badr_trial(seed, model="ridge"):
    run = contextual(np.random.default_rng([2, seed]))
    evaluation = final(run, "nothing", estimation={"estimate_propensity": True}, model={"kind": model})
    return _outcomes(run, evaluation, ["badr"])


def support_trial(seed, model="ridge"):
    """The best action is closed for the first half of the batches, and each other one in turn after that."""
    run = contextual(np.random.default_rng([3, seed]), size=500, closed=lambda b: [3] if b < 4 else [b % 3])
    evaluation = final(run, estimation={"partial_support": True}, model={"kind": model})
    return _outcomes(run, evaluation, ["ba2ipwis", "a2ipw"])


HEALTHY = {
    "contextual, 8 batches of 1,000": contextual,
    "8 ads, 20 batches of 2,000": lambda rng: ads(rng, 0.2, [2000] * 20, lambda *_: 0.5),
}


def warnings_trial(world, seed):
    run = HEALTHY[world](np.random.default_rng([4, seed]))
    return {logged: {warning["code"] for warning in warnings(final(run, logged))} for logged in LOGGED}


def share(trials, name, key):
    return float(np.mean([trial[name][key] for trial in trials]))


def rmse(trials, name):
    return float(np.sqrt(np.mean([trial[name]["error"] ** 2 for trial in trials])))
