"""Each path's legs of a standard CDS on one of the names, from a seller who cannot default."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.errors import InputError, suggestion
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.contagion.dynamics import step_times
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures
from jaxcred.products.cds import CDS
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.legs import Legs


class NameSwaps(eqx.Module):
    """All the CDS that are priced together: one, or those of a `Book`."""

    contracts: Contracts
    which: Int[np.ndarray, " swaps"]  # each swap's place among the `contracts`
    rows: Int[np.ndarray, " swaps"]  # each swap's name, by its place

    def tables(
        self, model: Contagion, discounting: DiscountCurve, grid: Grid, curves: HazardCurves | None
    ) -> dict[str, Float[Array, "swaps steps+1"]]:
        """Each swap's figures on a path, by the number of steps that the name survives.

        The legs are linear in the chances of survival. So they are the standard model's legs on
        the name's curve (or with no defaults, if it has none), plus weights times the path's
        departure from that curve.
        """
        contracts, times, names = self.contracts, step_times(grid), model.names.size
        edges, severity = jnp.asarray(contracts.edges), 1 - jnp.asarray(model.names.recovery)

        def cumulative(row: Array, at: Array) -> Array:
            return 0 * at if curves is None else curves.cumulative(at)[-names:][row]

        def table(which: Array, row: Array) -> dict[str, Array]:
            def legs(hazard: Array) -> dict[str, Array]:
                unit_legs = contracts.legs(discounting, hazard[None], which)
                alive = jnp.interp(jnp.asarray(contracts.maturity)[which], edges, jnp.exp(-hazard))
                lost = jnp.broadcast_to(severity, names)[row]
                return {
                    "cds_protection": lost * unit_legs.on_default[0],
                    "cds_annuity": unit_legs.annuity[0],
                    "cds_expected_loss": lost * (1 - alive),
                    "cds_survival": alive,
                    "cds_settlement": discounting.discount(contracts.settlement)[which],
                    "cds_accrued": jnp.asarray(contracts.accrued)[which],
                }

            weights = jax.jacrev(lambda rise: legs(-jnp.interp(edges, times, rise)))(0 * times)
            survival = jnp.exp(-cumulative(row, times))
            return jax.tree.map(
                lambda leg, weight: leg + jnp.cumsum(weight) - weight @ survival,
                legs(cumulative(row, edges)),
                weights,
            )

        return jax.vmap(table)(jnp.asarray(self.which), jnp.asarray(self.rows))


def cds_figures(swap: CDS, row: Int[Array, ""], means: Figures) -> Figures:
    """The figures of one CDS, from its `row` in the means of `NameSwaps.tables`."""
    legs = Legs(*(means[f"cds_{leg}"][row] for leg in Legs._fields))
    discount = means["cds_settlement"][row]
    upfront = swap.notional * (legs.protection - swap.running * legs.annuity) / discount
    accrued = swap.notional * swap.running * means["cds_accrued"][row]
    return swap.figures(legs, discount) | {
        "upfront": upfront,
        "accrued": accrued,
        "cash_settlement": upfront - accrued,
        "survival": means["cds_survival"][row],
    }


def resolve_name_swaps(
    model: Contagion, swaps: Sequence[CDS], market: Market, hazard_steps: Sequence[float]
) -> NameSwaps:
    """The standard contracts, one for each maturity, with each swap's contract and firm.

    A model with a stochastic `rate` is refused.
    """
    if model.rate is not None:
        raise InputError(
            "is stochastic, but a standard CDS discounts on the market's curve. Leave it out, or "
            "price a basket of one name.",
            key="rate",
        )
    ends = [swap.ends(market) for swap in swaps]
    distinct = tuple(dict.fromkeys(ends))
    return NameSwaps(
        make_contracts(Calendar.of(market), distinct, tuple(hazard_steps)),
        np.array([distinct.index(end) for end in ends]),
        np.array([_row(model, swap.name) for swap in swaps]),
    )


def _row(model: Contagion, name: str | int | None) -> int:
    """The place among the reference names of a CDS's `name`, which is a label or a row."""
    labels = model.labels
    if name is None and len(labels) > 1:
        raise InputError(
            f"is missing, and the model has {len(labels)} names. Say which one the CDS is on.",
            key="name",
        )
    if isinstance(name, str):
        if model.spreads is None or name not in labels:
            remedy = "Give a row from 0." if model.spreads is None else suggestion(name, labels)
            raise InputError(f"is '{name}', which is no reference name. {remedy}", key="name")
        return labels.index(name)
    if name is not None and name >= len(labels):
        raise InputError(f"is {name}. Give a row from 0 to {len(labels) - 1}.", key="name")
    return name or 0
