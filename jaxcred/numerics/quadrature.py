"""Gaussian quadrature rules, as host arrays."""

import numpy as np
from jaxtyping import Float

Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]


def unit_rule(nodes: int) -> Rule:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def normal_rule(nodes: int) -> Rule:
    """Gauss-Hermite points and weights for the mean of a smooth function of a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return points, weights / weights.sum()
