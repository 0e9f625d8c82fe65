"""From a pool's quotes to its hazard curves, inside the traced price."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads
from jaxcred.models.base import Alert
from jaxcred.models.single_name.isda import Contracts, Discounted, make_contracts
from jaxcred.models.single_name.pool import MAX_HAZARD, Pool
from jaxcred.numerics.roots import find_root
from jaxcred.numerics.tracing import require_float64
from jaxcred.products.swaps import Swap

_TOO_LOW, _TOO_HIGH = -1.0, 1.0


class Steps(NamedTuple):
    """Piecewise-constant hazards: one row for all names, or one each."""

    ends: Float[ArrayLike, " steps"]
    hazards: Float[Array, "rows steps"]
    faults: Float[Array, "rows steps"]  # 0, or whether the quote was too low or too high to fit

    def cumulative(self, times: ArrayLike) -> Float[Array, "rows times"]:
        """The integral of the hazard. The last rate carries on."""
        inner = jnp.asarray(self.ends)[:-1]
        starts, ends = jnp.append(0.0, inner)[:, None], jnp.append(inner, jnp.inf)[:, None]
        return self.hazards @ (jnp.clip(times, starts, ends) - starts)


def bootstrap(
    contracts: Contracts,
    market: Market,
    running: Float[Array, "rows contracts"],
    upfront: Float[Array, "rows contracts"],
    is_quoted: Bool[ArrayLike, "rows contracts"],
    severity: Float[Array, " rows"],
) -> Steps:
    """The hazards at which each quoted contract is worth zero, shortest first, in one `vmap`."""
    flows = contracts.discounted(market)

    def one_name(running: Array, upfront: Array, is_quoted: Array, severity: Array) -> Any:
        def extend(known: Any, quote: Any) -> tuple[Any, Any]:
            start, cumulative = known
            own, maturity, running, upfront, is_quoted = quote
            exposure = jnp.clip(contracts.edges - start, 0, maturity - start)

            def value(hazard: Array) -> Array:
                on_default, annuity = Discounted.legs(own, cumulative + hazard * exposure)
                worth = severity * on_default - running * annuity - upfront * own.settlement
                return jnp.where(is_quoted, worth, hazard)

            average = (running * 365 / 360 + upfront / maturity) / severity
            guess = (average * maturity - cumulative[-1]) / (maturity - start)
            hazard, found = find_root(value, guess, 0.0, MAX_HAZARD)
            fault = jnp.where(found, 0.0, jnp.where(hazard > 0, _TOO_HIGH, _TOO_LOW))
            known = jnp.where(is_quoted, maturity, start), cumulative + hazard * exposure
            return known, (hazard, fault)

        empty = jnp.zeros(()), jnp.zeros_like(contracts.edges)
        quotes = (flows, contracts.maturity, running, upfront, is_quoted)
        hazards, faults = lax.scan(extend, empty, quotes)[1]
        return hazards[_next_quoted(is_quoted)], faults

    quotes = jnp.broadcast_arrays(running, upfront, is_quoted, severity[:, None])
    return Steps(contracts.maturity, *jax.vmap(one_name)(*quotes[:3], quotes[3][:, 0]))


def _next_quoted(is_quoted: Bool[Array, " contracts"]) -> Int[Array, " contracts"]:
    """A step without a quote takes the hazard of the next that has one, or else of the last."""
    index = jnp.arange(len(is_quoted))
    last = jnp.where(is_quoted, index, 0).max()
    return lax.cummin(jnp.where(is_quoted, index, last), reverse=True)


class Curves(eqx.Module):
    """How a model's curves come about, resolved on the host."""

    @abc.abstractmethod
    def steps(self, model: Any, market: Market) -> Steps: ...

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        return []


class _Given(Curves):
    ends: Float[np.ndarray, " steps"]

    def steps(self, model: Any, market: Market) -> Steps:
        hazards = model.hazard.reshape(-1, len(self.ends))
        return Steps(self.ends, hazards, jnp.zeros_like(hazards))


class _Flat(Curves):
    """One quote per name, on the contract of the product's own maturity."""

    contracts: Contracts
    coupon: Float[Array, ""] | None  # None where the quote is a spread

    def steps(self, model: Any, market: Market) -> Steps:
        if self.coupon is None:
            running, upfront = model.quoted_spread.reshape(-1, 1), jnp.zeros(())
        else:
            running, upfront = self.coupon, model.quoted_upfront.reshape(-1, 1)
        return bootstrap(self.contracts, market, running, upfront, True, model.severity)

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        quote = "quoted spread" if self.coupon is None else "quoted upfront"
        message = (
            f"No hazard rate gives the {quote} of name {{amount}} (from 0) at its recovery. "
            "Check the quote's unit and sign, the running spread and the recovery."
        )
        return [Alert(faults.any(), message, jnp.argmax(faults[:, 0] != 0), fatal=True)]


class Bootstrapped(Curves):
    contracts: Contracts
    order: Int[np.ndarray, " contracts"]  # the columns of the spreads, shortest first
    is_quoted: Bool[np.ndarray, "names contracts"]
    cells: tuple[str, ...] = eqx.field(static=True)

    def steps(self, model: Any, market: Market) -> Steps:
        running, none = model.spreads.quoted[:, self.order], jnp.zeros(())
        return bootstrap(self.contracts, market, running, none, self.is_quoted, model.severity)

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        first = jnp.argmax(faults.ravel() != 0)
        causes = {
            _TOO_LOW: "is too low after the shorter ones: it needs a negative hazard",
            _TOO_HIGH: "is too high after the shorter ones: no hazard reaches it at this recovery",
        }
        return [
            Alert(
                faults.ravel()[first] == fault,
                f"{{label}} {cause}. Correct the quote, or leave its cell empty.",
                first,
                fatal=True,
                labels=self.cells,
            )
            for fault, cause in causes.items()
        ]


def maturity_label(maturity: When) -> str:
    return f"{maturity:g}-year" if isinstance(maturity, float) else str(maturity)


def resolve_spreads(spreads: Spreads, market: Market) -> Bootstrapped:
    times = [market.time_of(maturity, "spreads' maturity") for maturity in spreads.maturities]
    order = np.argsort(times)
    maturities = tuple(spreads.maturities[column] for column in order)
    for at in np.flatnonzero(np.diff(np.sort(times)) < 1e-4):
        both = " and ".join(map(maturity_label, maturities[at : at + 2]))
        raise InputError(f"{both} are the same maturity. Keep one.", key="spreads")
    cells = _cells(spreads.names, maturities)
    return Bootstrapped(
        make_contracts(market, maturities), order, spreads.is_quoted[:, order], cells
    )


@functools.lru_cache(maxsize=16)
def _cells(names: tuple[str, ...], maturities: tuple[When, ...]) -> tuple[str, ...]:
    return tuple(f"The {maturity_label(m)} spread of {name}" for name in names for m in maturities)


def resolve_curves(model: Pool, swap: Swap, market: Market) -> Curves:
    require_float64(f"A {model.kind} model")
    if model.spreads is not None:
        return resolve_spreads(model.spreads, market)
    if model.hazard is not None:
        return _Given(step_times(model, market))
    if not model.is_defined:
        raise InputError(
            "is missing. Give a hazard, a quoted spread or spreads, or calibrate first.",
            key="hazard",
        )
    coupon = swap.running if model.quoted_spread is None else None
    return _Flat(make_contracts(market, [swap.maturity]), coupon)


def step_times(model: Pool, market: Market) -> Float[np.ndarray, " steps"]:
    """The times at which a model's hazards step."""
    maturities = model.maturities if model.spreads is None else model.spreads.maturities
    times = np.array([market.time_of(m, "maturities") for m in maturities or (1.0,)])
    if model.spreads is None and (np.diff(times) <= 0).any():
        raise InputError("must rise. Put them, and the hazards, in order.", key="maturities")
    return times


@eqx.filter_jit
def solve_steps(curves: Curves, model: Any, market: Market) -> Steps:
    """The hazards on their own, outside a price."""
    return curves.steps(model, market)
