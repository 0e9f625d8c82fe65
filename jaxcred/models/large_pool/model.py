"""A large pool of firms whose volatilities revert fast."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.core.fields import Number, OptionalNumber, function, number, part
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.spreads import Spreads, warn_if_overridden
from jaxcred.products.swaps import SPREAD_HINT
from jaxcred.runtime.tracing import concrete, is_traced

#: The largest long-run standard deviation of V.
MAX_DEVIATION = 2.0
_DECIMAL = "Give a decimal: 0.2 is 20%."


class LargePool(Model):
    """Cozma and Reisinger's identical firms, with fast volatility and two market factors.

    Each firm's log value starts at 0 and follows dX = -σ²/2 dt + σ·(ρx dWˣ + √(1 - ρx²) dWˣⁱ), with
    σ = m·exp(V) and dV = -(k/ε)·V dt + ξ·√(2/ε)·(ρy dWʸ + √(1 - ρy²) dWʸⁱ). V is the sum of the
    market's part Z and the firm's own part Y. A firm is in default on a date if X ≤ B on that date.

    Attributes:
        barrier: B, as the log of a share of the first value. Give this or `index_spreads`.
        scale: m, the volatility where V is 0.
        initial: y₀, where V starts.
        reversion: k. V reverts to 0 at the speed k/ε.
        vol_of_vol: ξ. In the long run V has the variance ξ²/k.
        timescale: ε, the time scale of the volatility.
        asset_loading: ρx, the correlation of a firm's value with the market's Wˣ.
        volatility_loading: ρy, the correlation of a firm's volatility with the market's Wʸ.
        market_correlation: ρxy, the correlation between Wˣ and Wʸ.
        recovery: The share of a defaulted firm's notional that a tranche recovers.
        volatility_function: In place of exp: a continuous, positive JAX function of one number V.
        drift_function: In place of the drift -σ²/2: a continuous JAX function μ of one number V.
        index_spreads: The index's spreads by tenor, in one row. Every price finds the barrier, date
            by date, at which the pool reprices them, and so has Greeks to them.
        index_coupon: The coupon for which those are conventional quotes, and not par spreads.

    Examples:
        >>> model = jc.LargePool(
        ...     barrier=-0.5, scale=0.2, vol_of_vol=0.3, timescale=0.01, asset_loading=0.6
        ... )
        >>> call, method = jc.LossCall(maturity=2.0, strike=0.05), jc.CLT(paths=4096)
        >>> result = jc.price(model, call, jc.Market(rate=0.03), method=method)
        >>> print(f"{result.details['expected_loss'].value:.2f}")
        0.07
    """

    kind: ClassVar[str] = "large-pool"
    barrier: OptionalNumber = number(
        default=None,
        above=-20,
        below=5,
        hint="It is a logarithm: -0.5 is about 61% of the first value.",
    )
    scale: Number = number(measure="as a decimal, per √year", above=0, at_most=3, hint=_DECIMAL)
    initial: Number = number(default=0.0, at_least=-5, at_most=5)
    reversion: Number = number(default=1.0, at_least=1e-6, at_most=1e6)
    vol_of_vol: Number = number(at_least=0, at_most=1e3)
    timescale: Number = number(
        measure="in years", at_least=1e-9, at_most=1e3, hint="It is in years."
    )
    asset_loading: Number = number(measure="as a decimal", above=-1, below=1, hint=_DECIMAL)
    volatility_loading: Number = number(
        measure="as a decimal", default=0.0, above=-1, below=1, hint=_DECIMAL
    )
    market_correlation: Number = number(
        measure="as a decimal", default=0.0, above=-1, below=1, hint=_DECIMAL
    )
    recovery: Number = number(
        measure="as a decimal", default=0.4, at_least=0, below=1, hint=_DECIMAL
    )
    volatility_function: Callable[[Array], ArrayLike] | None = function(
        default=None, called_with=lambda *_: (0.0,)
    )
    drift_function: Callable[[Array], ArrayLike] | None = function(
        default=None, called_with=lambda *_: (0.0,)
    )
    index_spreads: Spreads | None = part(Spreads, default=None)
    index_coupon: OptionalNumber = number(
        default=None, above=0, below=5, unit="bp", hint=SPREAD_HINT
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        stated = None if self.index_spreads is None else self.index_spreads.recovery
        if stated is not None and not is_traced((stated, self.recovery)):
            warn_if_overridden(self.recovery, stated)

    def check(self) -> None:
        if self.index_spreads is None:
            if self.barrier is None:
                raise InputError("is missing. Give it, or index_spreads.", key="barrier")
            if self.index_coupon is not None:
                raise InputError("goes with index_spreads. Give them too.", key="index_coupon")
        elif self.barrier is not None:
            raise InputError("follows from the index_spreads. Keep one of the two.", key="barrier")
        elif len(self.index_spreads) > 1:
            raise InputError("has several rows. Give the index's alone.", key="index_spreads")
        noise, reversion = concrete(self.vol_of_vol), concrete(self.reversion)
        if noise is not None and reversion is not None and noise > MAX_DEVIATION * reversion**0.5:
            raise InputError(
                f"is {noise:g}, which gives V a standard deviation of "
                f"{noise / reversion**0.5:.3g}, above the limit of {MAX_DEVIATION:g}. {_DECIMAL}",
                key="vol_of_vol",
            )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield self.vol_of_vol <= MAX_DEVIATION * self.reversion**0.5

    @property
    def speed(self) -> Float[Array, ""]:
        """k/ε, the rate a year at which V reverts."""
        return self.reversion / self.timescale

    @property
    def spread(self) -> Float[Array, ""]:
        """ξ/√k, the long-run standard deviation of V."""
        return self.vol_of_vol / jnp.sqrt(self.reversion)

    @property
    def market_spread(self) -> Float[Array, ""]:
        """The long-run standard deviation of the market's part Z, with the sign of ρy."""
        return self.spread * self.volatility_loading

    @property
    def own_spread(self) -> Float[Array, ""]:
        """The long-run standard deviation of the firm's own part Y."""
        return self.spread * jnp.sqrt(1 - self.volatility_loading**2)

    def volatility(self, state: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """σ, at these values of V."""
        if self.volatility_function is None:
            return self.scale * jnp.exp(state)
        return self.scale * self._user_function("volatility_function", state)

    def drift(self, state: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
        """μ, at these values of V; or None where it is -σ²/2."""
        return None if self.drift_function is None else self._user_function("drift_function", state)

    def _user_function(self, name: str, state: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The user's function in the field `name`, applied to each value of V."""

        def one(state: Float[Array, ""]) -> Float[Array, ""]:
            output = jnp.asarray(getattr(self, name)(state), float)
            if output.ndim:
                raise InputError(f"returns shape {output.shape}. Return one number.", key=name)
            return output

        return jnp.vectorize(one)(state)
