"""From the index's spreads to the share of the pool that should be in default at each date."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.core.tracing import require_float64
from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, padded_schedules
from jaxcred.models.large_pool.model import LargePool
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.roots import find_root
from jaxcred.numerics.stacking import stacked
from jaxcred.products.base import Figures
from jaxcred.products.conversion import MAX_HAZARD, Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.legs import leg_weights

#: A barrier must be finite, so neither none nor all of the pool can be in default.
_LEAST_SHARE = 1e-12


class IndexLevel(eqx.Module):
    """A hazard that steps at the quoted maturities, and reprices the pool's own index legs."""

    schedules: Schedule  # stacked, the shortest first
    columns: Int[np.ndarray, " quotes"]  # of the spreads, in that order
    contracts: Contracts | None  # the standard ones, which convert conventional quotes
    labels: tuple[str, ...] = eqx.field(static=True)

    def defaulted(
        self, model: LargePool, market: Market, times: ArrayLike
    ) -> tuple[Float[Array, " dates"], Figures]:
        """The share at each time, and the unreported figure that `alert` reads."""
        assert model.index_spreads is not None
        spreads, severity = model.index_spreads.quoted[0, self.columns], 1 - model.recovery
        # With no defaults the barrier is infinitely far, and has no slope to follow the spread by.
        spreads = refuse_gradient(spreads, "The first spread is 0.", when=spreads[0] == 0)
        inner = jnp.asarray(self.schedules.times)[:-1, -1]
        starts, ends = jnp.append(0.0, inner)[:, None], jnp.append(inner, jnp.inf)[:, None]

        def share(hazards: Array, times: ArrayLike) -> Array:
            return -jnp.expm1(-hazards @ (jnp.clip(times, starts, ends) - starts))

        def extend(hazards: Array, quote: Array) -> tuple[Array, Array]:
            schedule = jax.tree.map(lambda x: jnp.asarray(x)[quote], self.schedules)
            weights, running, upfront = leg_weights(schedule, market), spreads[quote], jnp.zeros(())
            if self.contracts is not None and model.index_coupon is not None:
                converter = Converter.of(self.contracts, market, severity, quote)
                running = model.index_coupon
                upfront = converter.upfront(spreads[quote], running) * converter.discount

            def value(hazard: Array) -> Array:
                gone = share(hazards.at[quote].set(hazard), schedule.times)
                legs = weights.legs(severity * gone, 1 - gone)
                return legs.protection - running * legs.annuity - upfront

            hazard, found = find_root(value, spreads[quote] / severity, 0.0, MAX_HAZARD)
            return hazards.at[quote].set(hazard), ~found

        hazards, failed = lax.scan(extend, jnp.zeros(len(spreads)), jnp.arange(len(spreads)))
        shares = share(hazards, times).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        return shares, {"_unfitted": failed.astype(float)}

    def alert(self, figures: Figures) -> Alert:
        failed = figures["_unfitted"].reshape(-1, len(self.labels))[0] > 0
        message = (
            "No hazard of 0 or more fits the index's {label} spread at this recovery, after the "
            "shorter ones. Correct it, or remove it."
        )
        return Alert(failed.any(), message, failed.argmax(), fatal=True, labels=self.labels)


def resolve_index_curve(model: LargePool, market: Market) -> IndexLevel | None:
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
        tuple(f"{x:g}-year" if isinstance(x, float) else str(x) for x in maturities),
    )
