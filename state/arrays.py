"""Array types, and the two array operations that every kind of sum needs."""

from typing import Any

import numpy as np

Floats = np.ndarray[Any, np.dtype[np.float64]]
Ints = np.ndarray[Any, np.dtype[np.int64]]
Bools = np.ndarray[Any, np.dtype[np.bool_]]


def ratio(top: Floats | float, bottom: Floats | float) -> Floats:
    """top / bottom for a bottom that is a weight; 0 where there is no weight."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def padded(array: Floats, shape: tuple[int, ...]) -> Floats:
    """The array with zeros appended up to `shape`: actions and features only ever grow."""
    if array.shape == shape:
        return array
    grown = np.zeros(shape)
    grown[tuple(slice(size) for size in array.shape)] = array
    return grown
