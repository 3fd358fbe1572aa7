"""Coverage and error of every estimator, by seeded simulation on the product's own engine.

usage: python -m tests.benchmarks.statistics [--runs 500] [--jobs 2] [--plot docs/coverage.png] [PART...]
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.benchmarks import paper
from tests.benchmarks.markdown import print_table
from tests.support import trials
from tests.support.trials import LOGGED, rmse, share
from tests.support.worlds import DATA_SETS, WORLDS

CASES = [(name, logger) for logger in ("random walk", "UCB") for name in DATA_SETS]
# Its ratio of errors lies within the noise of 500 runs, about ±0.02, of the 0.5 that is aimed for.
LONGER = {"exploration in bursts": 4}


def coverage(repeat, options):
    found = {
        world: repeat(partial(trials.coverage_trial, world), options.runs * LONGER.get(world, 1))
        for world in WORLDS
    }

    def cell(runs, name):
        return f"{share(runs, name, 'covered'):.3f} / {rmse(runs, name) / rmse(runs, 'a2ipw'):.2f}"

    def both(runs, measure):
        return " / ".join(measure(runs, logged) for logged in LOGGED)

    print_table(
        "Coverage of the 95% interval / RMSE as a share of a2ipw's",
        ["World", "`a2ipw` RMSE", "`eba2ipw`", "`ivw`, whole distribution", "`ivw`, propensity only"],
        (
            [w, f"{rmse(r, 'a2ipw'):.2g}", *(cell(r, n) for n in ("eba2ipw", *LOGGED))]
            for w, r in found.items()
        ),
    )
    measures = {
        "Anytime interval ever missed": lambda r, n: f"{share(r, n, 'missed'):.3f}",
        "Runs in which it was issued": lambda r, n: f"{share(r, n, 'issued'):.2f}",
        "Coverage of the lift": lambda r, n: f"{share(r, n, 'lift'):.3f}",
        "Mean standard error ÷ RMSE": lambda r, n: f"{share(r, n, 'stderr') / rmse(r, n):.2f}",
    }
    rows = ([world, *(both(runs, measure) for measure in measures.values())] for world, runs in found.items())
    print_table("With the whole distribution / with propensities only", ["World", *measures], rows)
    if options.plot:
        plot(found, options.plot)


def plot(found, path):
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, sharey=True, figsize=(10, 5), layout="constrained")
    styles = {
        "eba2ipw": ("eba2ipw", "x", "#b3261e"),
        "propensities": ("ivw, propensity only", "s", "#e09a1b"),
        "distribution": ("ivw, whole distribution", ".", "#2563c9"),
    }
    for name, (label, marker, colour) in styles.items():
        style = {"marker": marker, "color": colour, "linestyle": ""}
        left.plot(
            [share(runs, name, "covered") for runs in found.values()], list(found), label=label, **style
        )
        right.plot([rmse(runs, name) / rmse(runs, "a2ipw") for runs in found.values()], list(found), **style)
    for axes, mark, title in ((left, 0.95, "Coverage of the 95% interval"), (right, 1, "RMSE ÷ a2ipw's")):
        axes.axvline(mark, color="grey", linestyle="--", linewidth=1)
        axes.set_title(title)
        axes.grid(axis="y", alpha=0.3)
    right.set_xscale("log")
    right.set_xticks([0.5, 1, 2, 4, 8, 16], ["0.5", "1", "2", "4", "8", "16"])
    right.minorticks_off()
    left.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def extensions(repeat, options):
    cases = [("No propensities", trials.badr_trial, m) for m in ("ridge", "mean")]
    cases += [("Each batch lacks an action", trials.support_trial, m) for m in ("ridge", "none")]
    rows = (
        [world, f"`{model}`", f"`{name}`", f"{share(runs, name, 'covered'):.3f}", f"{rmse(runs, name):.4f}"]
        for world, trial, model in cases
        for runs in [repeat(partial(trial, model=model), options.runs)]
        for name in runs[0]
    )
    print_table("BADR and BA2IPWIS", ["World", "Model", "Estimator", "Coverage", "RMSE"], rows)


def quiet(repeat, options):
    rows = (
        [world, *(f"{sum(not run[logged] for run in runs) / len(runs):.3f}" for logged in LOGGED)]
        for world in trials.HEALTHY
        for runs in [repeat(partial(trials.warnings_trial, world), options.runs)]
    )
    print_table("Healthy runs with no warning", ["World", "Whole distribution", "Propensity only"], rows)


def papers(repeat, options):
    def compare(title, figures, found, measure):
        rows = (
            [
                f"`{name}`",
                *(
                    measure(runs, name) + (f" ({theirs[i]:g})" if theirs else "")
                    for i, runs in enumerate(found)
                ),
            ]
            for name, theirs in figures.items()
        )
        print_table(title, ["Estimator", *(f"{name}, {logger}" for name, logger in CASES)], rows)

    def errors(runs, name):
        return f"{rmse(runs, name) ** 2:.4f} / {rmse(runs, name):.3f}"

    found = [repeat(partial(paper.evaluation_trial, *case), options.runs // 5) for case in CASES]
    compare('MSE / RMSE (the paper\'s "MSE")', paper.ERROR, found, errors)
    compare("Coverage (the paper's)", paper.COVERAGE, found, lambda r, n: f"{share(r, n, 'covered'):.2f}")
    found = [repeat(partial(paper.learning_trial, *case), max(1, options.runs // 50)) for case in CASES]
    compare(
        "Reward of the learned policy (the paper's)",
        paper.LEARNED,
        found,
        lambda r, n: f"{share(r, n, 'reward'):.3f}",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, extensions, quiet, papers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--plot")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.parts:
            parts[name](lambda trial, runs: list(pool.map(trial, range(runs))), options)
