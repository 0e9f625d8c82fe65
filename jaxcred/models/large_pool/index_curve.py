"""From the index's spreads to the share of the pool that should be in default at each date."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.dates import maturity_label
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, padded_schedules
from jaxcred.models.curves.bootstrap import as_traded, bootstrap_steps
from jaxcred.models.curves.hazard import time_in_steps
from jaxcred.models.large_pool.model import LargePool
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.stacking import stacked
from jaxcred.products.base import Figures
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.legs import LegWeights, leg_weights
from jaxcred.runtime.tracing import require_float64

#: A barrier must be finite, so neither none nor all of the pool can be in default.
_LEAST_SHARE = 1e-12


class IndexLevel(eqx.Module):
    """The index curve's bootstrap: a hazard that is flat between the quoted maturities.

    It reprices the index with the same legs as the pool's prices use.
    """

    schedules: Schedule  # stacked, the shortest first
    columns: Int[np.ndarray, " quotes"]  # where each maturity is in `index_spreads`, shortest first
    contracts: Contracts | None  # the standard ones, which convert conventional quotes
    labels: tuple[str, ...] = eqx.field(static=True)

    def defaulted(
        self, model: LargePool, discounting: DiscountCurve, times: ArrayLike
    ) -> tuple[Float[Array, " dates"], Figures]:
        """The share of the pool in default at each time, and the figure that `alert` reads.

        That figure, "_unfitted", is positive for each quote that no hazard fits.
        """
        assert model.index_spreads is not None
        spreads, severity = model.index_spreads.quoted[0, self.columns], 1 - model.recovery
        # With no defaults the barrier is infinitely far, and has no slope to follow the spread by.
        spreads = refuse_gradient(spreads, "The first spread is 0.", when=spreads[0] == 0)
        running, upfront = spreads, jnp.zeros_like(spreads)
        if self.contracts is not None and model.index_coupon is not None:
            terms = as_traded(
                self.contracts, discounting, spreads[None], model.index_coupon, severity[None]
            )
            (running,), (upfront,) = terms
            upfront = upfront * discounting.discount(self.contracts.settlement)
        schedules = jax.tree.map(jnp.asarray, self.schedules)
        weights = jax.vmap(leg_weights, (0, None))(schedules, discounting)

        def share(hazards: Array, times: ArrayLike) -> Array:
            return -jnp.expm1(-hazards @ time_in_steps(schedules.times[:, -1], times))

        def value(hazards: Array, quote: Array) -> Array:
            """One quoted index swap's value to the protection buyer, which is 0 at the fit."""
            gone = share(hazards, schedules.times[quote])
            legs = LegWeights(*(x[quote] for x in weights)).legs(severity * gone, 1 - gone)
            return legs.protection - running[quote] * legs.annuity - upfront[quote]

        hazards, faults = bootstrap_steps(value, spreads / severity)
        shares = share(hazards, times).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        return shares, {"_unfitted": abs(faults)}

    def alert(self, figures: Figures) -> Alert:
        """An error that names the shortest quote that no hazard fits, if there is one."""
        failed = figures["_unfitted"].reshape(-1, len(self.labels))[0] > 0
        message = (
            "No hazard of 0 or more fits the index's {label} spread at this recovery, after the "
            "shorter ones. Correct it, or remove it."
        )
        return Alert(failed.any(), message, failed.argmax(), fatal=True, labels=self.labels)


def resolve_index_curve(model: LargePool, market: Market) -> IndexLevel | None:
    """The bootstrap of the model's `index_spreads`, or None if it has a barrier instead."""
    if (spreads := model.index_spreads) is None:
        return None
    require_float64("A large pool with index_spreads")
    quoted = np.flatnonzero(spreads.is_quoted[0])
    times = np.array([market.time_of(spreads.maturities[x], "index_spreads") for x in quoted])
    if (np.diff(np.sort(times)) < 1e-4).any():
        raise InputError("has two spreads for one maturity. Keep one.", key="index_spreads")
    columns = quoted[np.argsort(times)]
    maturities = tuple(spreads.maturities[column] for column in columns)
    return IndexLevel(
        stacked(padded_schedules(market, maturities)),
        columns,
        None if model.index_coupon is None else make_contracts(Calendar.of(market), maturities),
        tuple(map(maturity_label, maturities)),
    )
