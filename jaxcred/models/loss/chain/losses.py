"""What a tranche has lost, and has outstanding, at each value of the default count."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.errors import InputError
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.products.legs import tranche_state

#: The recovery reaches `tail_recovery` once this share of the names has gone.
_TAIL_SHARE = 0.4

#: A figure for each value of the default count.
Table = Float[Array, "... levels"]


def pool_losses(model: LocalIntensity) -> tuple[Table, Table]:
    """The pool's loss and recovered amount at each count, as fractions of the original pool."""
    defaulted = jnp.arange(model.levels) / model.names
    loss, recovered = defaulted * (1 - model.recovery), defaulted * model.recovery
    if model.tail_recovery is not None:
        fallen = np.minimum(np.arange(model.gone, model.names) / (_TAIL_SHARE * model.names), 1)
        extra = (model.recovery - model.tail_recovery) * np.append(0, fallen.cumsum()) / model.names
        loss, recovered = loss + extra, recovered - extra
    if not model.gone:
        return loss, recovered
    if model.past_loss is None:
        raise InputError(
            f"is missing, and {model.gone} names have defaulted. Give what they cost the pool.",
            key="loss_pct",
        )
    return loss + model.past_loss, recovered + model.gone / model.names - model.past_loss


def tranche_tables(
    model: LocalIntensity, attachment: ArrayLike, detachment: ArrayLike
) -> tuple[Table, Table]:
    """A tranche's loss and outstanding notional at each count, per unit of its original size."""
    return tranche_state(*pool_losses(model), attachment, detachment)


def after_default(table: Table) -> Table:
    """A table's expected value if one name defaults now, and the others behave as before.

    Where x of the n names would have defaulted, that name is among them with the chance x/n.
    Otherwise the count becomes x + 1.
    """
    among = jnp.linspace(0, 1, table.shape[-1])
    return among * table + (1 - among) * jnp.roll(table, -1, axis=-1)


class SinceStart(NamedTuple):
    """How the defaults since a forward start are tabulated.

    At a constant recovery their number is enough, and it is the cell. Where the recovery falls,
    their cost depends on the count x at the start too, so the cell is the pair of x and the count y
    now. Defaults since today are the first `levels` cells either way.
    """

    levels: int
    by_pair: bool

    @property
    def cells(self) -> int:
        return self.levels**2 if self.by_pair else self.levels

    def cell(self, start: Int[ArrayLike, "..."], now: Int[Array, "..."]) -> Int[Array, "..."]:
        """The cell of a path whose count was `start` at the forward start, and is `now`."""
        return start * self.levels + now if self.by_pair else jnp.maximum(now - start, 0)

    def from_today(self, law: Table) -> Float[Array, "... cells"]:
        """A law of the defaults since today, padded with zeros to a law over the cells."""
        return jnp.pad(law, [(0, 0)] * (law.ndim - 1) + [(0, self.cells - self.levels)])

    def from_joint(self, joint: Float[Array, "levels levels"]) -> Float[Array, " cells"]:
        """The law of the cell, from the joint law of x and y."""
        levels, flat = self.levels, jnp.triu(joint).ravel()
        if self.by_pair:
            return flat
        # Read with one more column per row, each diagonal becomes a column. What wraps round is 0.
        return jnp.pad(flat, (0, levels)).reshape(levels, levels + 1).sum(0)[:levels]

    def tables(
        self, model: LocalIntensity, attachment: ArrayLike, detachment: ArrayLike, defaulted: bool
    ) -> list[Float[Array, " cells"]]:
        """A tranche's loss and outstanding notional in each cell, for strikes that reset.

        With `defaulted`, one name defaults now, as in `after_default`.
        """
        since = (x - (x[:, None] if self.by_pair else x[0]) for x in pool_losses(model))
        tables = tranche_state(*since, attachment, detachment)  # type: ignore[call-arg]
        return [(self._after_default(x) if defaulted else x).ravel() for x in tables]

    def _after_default(self, table: Array) -> Array:
        share = jnp.linspace(0, 1, self.levels)
        if not self.by_pair:  # the name may have been one of the defaults since the start
            return (1 - share) * table + share * jnp.roll(table, 1)
        before, later = share[:, None], jnp.roll(table, -1, axis=0)
        return before * table + (share - before) * later + (1 - share) * jnp.roll(later, -1, axis=1)
