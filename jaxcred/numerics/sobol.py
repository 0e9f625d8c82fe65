"""Brownian paths whose broad shape comes from Sobol points, and whose detail is pseudo-random."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxcred.numerics import draws

#: How many principal components of a path are quasi-random.
_COMPONENTS = 8


@functools.lru_cache(maxsize=8)
def _points(count: int) -> UInt32[np.ndarray, "components count"]:
    """The first `count` points of a fixed scrambled Sobol sequence, as 32-bit integers."""
    from scipy.stats import qmc

    points = qmc.Sobol(_COMPONENTS, bits=32, seed=0).random_base2((count - 1).bit_length())
    return (points[:count].T * 2**32).astype(np.uint32)


def paired_block_normals(
    key: PRNGKeyArray, blocks: int, paths: int
) -> Float[Array, "blocks paths"]:
    """Standard normals, independent along each path, with the second half of the paths mirrored.

    Taken as Brownian increments, their leading principal components come from Sobol points. The
    points get a random digital shift from `key`. That makes every path exactly Gaussian and the
    replicas independent, so the standard error stays valid.
    """
    half, leading = -(-paths // 2), min(blocks, _COMPONENTS)
    shift_key, detail_key = draws.split(key)
    shift = jax.random.bits(shift_key, (leading, 1), jnp.uint32)
    shape = draws.normal_of(shift ^ _points(half)[:leading]).astype(float)
    angles = np.outer(np.arange(blocks) + 0.5, np.arange(leading) + 0.5) * np.pi / blocks
    basis = jnp.asarray(np.sqrt(2 / blocks) * np.cos(angles), float)
    detail = draws.normal(detail_key, (blocks, half))
    normals = detail + basis @ (shape - basis.T @ detail)
    return jnp.hstack([normals, -normals])[:, :paths]


def bridged(
    left: Float[Array, " paths"], steps: Int[Array, ""], normal: Float[Array, " paths"]
) -> Float[Array, " paths"]:
    """The next of `steps` standard normals, given that they sum to `left`: a Brownian bridge.

    `normal` is an independent standard normal draw.
    """
    share = 1 / steps.astype(float)
    return share * left + jnp.sqrt(1 - share) * normal
