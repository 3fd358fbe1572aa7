"""Centred sums of a weighted variable, which merge without losing variance.

The last axis of a sums array holds, for values x with weights c,

    Σc,  Σcx / Σc,  Σc²,  Σc²x / Σc²,  Σc²(x − that mean)²

The first two give the mean and the last three its standard error. An event that stands for ten
therefore moves the mean like ten, yet does not narrow the interval like ten. Merging follows Chan,
Golub and LeVeque's pairwise update.
"""

import numpy as np

from state.arrays import Floats, Ints, ratio

COUNT, MEAN, COUNT2, MEAN2, SCATTER = range(5)
FIELDS = 5


def summarise(values: Floats, starts: Ints, weights: Floats | None = None) -> Floats:
    """Sums of `values[..., n]` for each run of events that begins at one of `starts`.

    The result has the shape [..., runs, FIELDS].
    """
    sizes = np.diff(starts, append=values.shape[-1])
    out = np.empty((*values.shape[:-1], len(starts), FIELDS))

    def total(terms: Floats) -> Floats:
        return np.add.reduceat(terms, starts, axis=-1)

    if weights is None:
        out[..., COUNT] = out[..., COUNT2] = sizes
        out[..., MEAN] = out[..., MEAN2] = total(values) / sizes
    else:
        for count, mean, power in ((COUNT, MEAN, weights), (COUNT2, MEAN2, weights * weights)):
            out[..., count] = total(power)
            out[..., mean] = ratio(total(power * values), out[..., count])
    deviations = np.repeat(out[..., MEAN2], sizes, axis=-1)
    deviations -= values
    if weights is not None:
        deviations *= weights
    deviations *= deviations
    out[..., SCATTER] = total(deviations)
    return out


def pool(sums: Floats) -> Floats:
    """Merges along the first axis."""
    out = np.empty(sums.shape[1:])
    for count, mean in ((COUNT, MEAN), (COUNT2, MEAN2)):
        out[..., count] = sums[..., count].sum(axis=0)
        out[..., mean] = (ratio(sums[..., count], out[..., count]) * sums[..., mean]).sum(axis=0)
    out[..., SCATTER] = scatter_about(sums, out[..., MEAN2]).sum(axis=0)
    return out


def scatter_about(sums: Floats, centre: Floats | float) -> Floats:
    """Σc²(x − centre)²."""
    return np.asarray(sums[..., SCATTER] + sums[..., COUNT2] * (sums[..., MEAN2] - centre) ** 2)


def variance(sums: Floats) -> Floats:
    """The variance of one event, with divisor n."""
    return ratio(scatter_about(sums, sums[..., MEAN]), sums[..., COUNT2])


def effective(sums: Floats) -> Floats:
    """The number of equally weighted events that would be as precise: n, when weights are equal."""
    return ratio(sums[..., COUNT] ** 2, sums[..., COUNT2])
