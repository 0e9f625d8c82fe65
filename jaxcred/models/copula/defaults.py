"""What a default costs, and what the defaults so far have left of a tranche."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.errors import InputError
from jaxcred.models.curves.pool import Pool
from jaxcred.runtime.tracing import concrete

#: A row for each name or one for all, and a column for each level of the recovery, highest first.
Amounts = Float[Array, "rows outcomes"]
#: NumPy's arrays on the host, or JAX's in traced code.
_Array = TypeVar("_Array", np.ndarray, Array)


def _amounts(
    xp: ModuleType,
    recovery: _Array | None,
    levels: _Array | None,
    chances: _Array | None,
    notionals: _Array | None,
) -> tuple[_Array, _Array]:
    """The work of `default_amounts`, in `xp`, which is `numpy` or `jax.numpy`."""
    if levels is None:
        recovered = xp.reshape(recovery, (-1, 1))
    elif recovery is None:
        recovered = levels[xp.argsort(-levels)][None]
    else:
        assert chances is not None
        # Each name keeps its mean recovery. The law is stretched from its lowest level to fit
        # that, and narrowed where it would then pass 100%.
        mean, name_mean = levels @ chances / chances.sum(), xp.reshape(recovery, (-1, 1))
        widest = (1 - name_mean) / (levels.max() - mean)
        width = xp.clip((name_mean - levels.min()) / (mean - levels.min()), 0, widest)
        recovered = name_mean + width * (levels[xp.argsort(-levels)] - mean)
    size = 1.0 if notionals is None else (notionals / notionals.mean())[:, None]
    return size * (1 - recovered), size * recovered


def _inputs(model: Pool) -> list[Array | None]:
    return [model.recovery, model.recovery_levels, model.recovery_chances, model.notionals]


def default_amounts(model: Pool) -> tuple[Amounts, Amounts]:
    """What is lost and what is recovered on a default, in units of the mean name's notional."""
    return _amounts(jnp, *_inputs(model))


def known_amounts(model: Pool) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """`default_amounts` on the host, or two Nones if a caller's `jit` hides an input."""
    given = _inputs(model)
    known = [concrete(x) for x in given]
    is_hidden = any(
        x is not None and on_host is None for x, on_host in zip(given, known, strict=True)
    )
    return (None, None) if is_hidden else _amounts(np, *known)


def level_chances(model: Pool) -> Float[Array, " outcomes"] | None:
    """The chance of each level of the recovery, highest first; None if there is only one."""
    if model.recovery_levels is None or model.recovery_chances is None:
        return None
    chances = model.recovery_chances[jnp.argsort(-model.recovery_levels)]
    return chances / chances.sum()


def loss_so_far(model: Pool) -> Float[Array, ""] | float:
    """What past defaults cost, per unit of the original pool. A seasoned pool must state it."""
    loss = model.seasoning.loss
    if loss is None and model.is_seasoned:
        raise InputError(
            "is missing. Tranches on a pool that has had defaults need to know what those cost, "
            "as a share of the original pool (loss_pct, in a job or in the quotes).",
            key="loss",
        )
    return 0.0 if loss is None else loss


def base_left(model: Pool, strikes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """What is left today of the tranches from 0 to these strikes, per unit of the original pool."""
    if not model.is_seasoned:
        return strikes
    return jnp.clip(strikes - loss_so_far(model), 0, model.outstanding)
