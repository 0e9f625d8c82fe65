"""The numbers of a model, a product and a market, from the declarations of their fields."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxcred.core.ranges import Range


class Entry(NamedTuple):
    """One number that has a Greek."""

    name: str  # such as "model.factor.levels[1]"
    field: tuple[type, str]  # the class that holds it, and its field there
    leaf: int
    mask: np.ndarray  # 1 where it stands in its leaf: twice, in a correlation matrix
    inside: Range
    is_first: bool  # of its leaf


def limits(inside):
    """The lower and the upper bound of a range, which may be infinite."""
    bounds = inside.bounds()
    low = bounds.get("above", bounds.get("at_least", -np.inf))
    return low, bounds.get("below", bounds.get("at_most", np.inf))


def typical(inside):
    """A value for a number of which only the range is known."""
    low, high = limits(inside)
    start = max(low, 0.0) if high > 0 else high - 1.0
    return start + 0.1 * min(high - start, 1.0)


def range_of(field):
    """The range of a field that is a number with a Greek, and otherwise None."""
    inside = field.metadata.get("clean")
    if not isinstance(inside, Range) or field.metadata.get("greek") is False:
        return None
    if (row_sum := field.metadata.get("row_sum")) is not None:
        return Range(at_least=0.0, at_most=row_sum or inside.at_most)  # off the diagonal
    return inside


def _masks(value, field):
    is_markov = "row_sum" in field.metadata
    is_correlation = value.ndim == 2 and "correlation" in field.name
    for index in np.ndindex(value.shape):
        if (is_markov and index[-2] == index[-1]) or (is_correlation and index[0] >= index[1]):
            continue
        mask = np.zeros(value.shape)
        mask[index] = 1
        yield (str(list(index)) if index else ""), mask + mask.T if is_correlation else mask


def name_of(path):
    return jax.tree_util.keystr(path, simple=True, separator=".")


def entries_of(inputs):
    """Every number in a tree of inputs that has a Greek, those in a user's own modules included."""
    entries = []
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(inputs)):
        owner = inputs
        for step in path[:-1]:
            is_field = isinstance(step, jax.tree_util.GetAttrKey)
            owner = (
                getattr(owner, step.name)
                if is_field
                else owner[getattr(step, "key", None) or step.idx]
            )
        field = next(x for x in dataclasses.fields(owner) if x.name == path[-1].name)
        inside = range_of(field) if "clean" in field.metadata else Range()
        if inside is not None and eqx.is_inexact_array(value):
            for at, (index, mask) in enumerate(_masks(value, field)):
                held = (type(owner), field.name)
                entries.append(Entry(name_of(path) + index, held, leaf, mask, inside, at == 0))
    return entries


def edges_of(inside, value):
    """Each closed bound, a point near each open one, and 0 if that lies inside."""
    bounds = inside.bounds().items()
    edges = [x if name.startswith("at_") else x + 0.03 * (value - x) for name, x in bounds]
    low, high = limits(inside)
    return edges + [0.0] * (low < 0 < high)
