"""What a default costs, and what the defaults so far have left of a tranche."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.errors import InputError
from jaxcred.models.curves.pool import Pool
from jaxcred.runtime.tracing import concrete

#: A row for each name or one for all, and a column for each level of the recovery, highest first.
Amounts = Float[Array, "rows outcomes"]


def _amounts(xp: Any, recovery: Any, levels: Any, chances: Any, notionals: Any) -> Any:
    if levels is None:
        recovered = xp.reshape(recovery, (-1, 1))
    elif recovery is None:
        recovered = levels[xp.argsort(-levels)][None]
    else:
        # Each name keeps its own mean. The law is stretched from its lowest level to fit that,
        # and narrowed where it would then pass 100%.
        mean, own = levels @ chances / chances.sum(), xp.reshape(recovery, (-1, 1))
        widest = (1 - own) / (levels.max() - mean)
        width = xp.clip((own - levels.min()) / (mean - levels.min()), 0, widest)
        recovered = own + width * (levels[xp.argsort(-levels)] - mean)
    size = 1.0 if notionals is None else (notionals / notionals.mean())[:, None]
    return size * (1 - recovered), size * recovered


def _inputs(model: Pool) -> list[Any]:
    return [model.recovery, model.recovery_levels, model.recovery_chances, model.notionals]


def default_amounts(model: Pool) -> tuple[Amounts, Amounts]:
    """What is lost and what is recovered on a default, in units of the mean name's notional."""
    return _amounts(jnp, *_inputs(model))


def known_amounts(model: Pool) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The same on the host, unless a caller's `jit` hides them."""
    given = _inputs(model)
    known = [concrete(x) for x in given]
    is_hidden = any(x is not None and own is None for x, own in zip(given, known, strict=True))
    return (None, None) if is_hidden else _amounts(np, *known)


def level_chances(model: Pool) -> Float[Array, " outcomes"] | None:
    """The chance of each level of the recovery, highest first; None if there is only one."""
    if model.recovery_levels is None or model.recovery_chances is None:
        return None
    chances = model.recovery_chances[jnp.argsort(-model.recovery_levels)]
    return chances / chances.sum()


def loss_so_far(model: Pool) -> Any:
    loss = model.seasoning.loss
    if loss is None and model.is_seasoned:
        raise InputError(
            "is missing. Tranches on a pool that has had defaults need to know what those cost, "
            "as a share of the original pool (loss_pct, in a job or in the quotes).",
            key="loss",
        )
    return 0.0 if loss is None else loss


def base_left(model: Pool, strikes: Any) -> Any:
    """What is left today of the tranches from 0 to these strikes, per unit of the original pool."""
    if not model.is_seasoned:
        return strikes
    return jnp.clip(strikes - loss_so_far(model), 0, model.outstanding)
