"""A table of volatilities as a surface: its interpolation, and the arbitrage that it admits."""

import datetime
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.dates import When
from jaxcred.market.expiries import without_roll
from jaxcred.market.market import Market
from jaxcred.market.volatilities import Volatilities
from jaxcred.numerics.times import SAME_TIME

#: Premia and variances that break a bound by less than this are left alone.
_NEGLIGIBLE = 1e-6


class Smiles(eqx.Module):
    """The rows of a table that share a maturity, by expiry and then by strike.

    An expiry with fewer strikes than another repeats its last.
    """

    times: Float[np.ndarray, " expiries"]
    rows: Int[np.ndarray, "expiries width"]
    strikes: Float[np.ndarray, "expiries width"]

    def at_expiries(self, table: Volatilities, strike: Array) -> Float[Array, " expiries"]:
        """Each expiry's volatility: linear in the strike, and flat beyond its rows."""
        along = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
        return along(strike, self.strikes, table.volatility[self.rows])

    def volatility(self, table: Volatilities, time: Array, strike: Array) -> Float[Array, ""]:
        """The volatility σ at this time to expiry and strike.

        The variance σ²·t is linear in t between expiries, and σ is flat beyond them.
        """
        inside = jnp.clip(time, self.times[0], self.times[-1])
        variances = self.at_expiries(table, strike) ** 2 * self.times
        return jnp.sqrt(jnp.interp(inside, self.times, variances) / inside)

    def is_far(self, strike: Array) -> Bool[Array, ""]:
        """Whether a strike lies beyond the table by more than half of the table's own width."""
        low, high = self.strikes.min(), self.strikes.max()
        return (high > low) & (jnp.abs(strike - (low + high) / 2) > high - low)


def smiles_for(table: Volatilities, market: Market, maturity: When) -> Smiles:
    """The rows of the maturity nearest to this one; all of them, if the table states none."""
    ends = None if table.maturity is None else market.time_of(maturity)
    return _smiles(market.trade_date, table.expiry, table.strikes, table.maturity, ends)


@functools.lru_cache(maxsize=64)
def _smiles(
    trade_date: datetime.date | None,
    expiries: tuple[When, ...],
    strikes: tuple[float, ...],
    maturities: tuple[When, ...] | None,
    ends: float | None,
) -> Smiles:
    """The cached work of `smiles_for`. `ends` is the time to the option's maturity, in years."""
    market, kept = Market(trade_date=trade_date), np.arange(len(expiries))
    if maturities is not None and ends is not None:
        to_maturity = np.array(
            [market.time_of(maturity, "volatilities' maturity") for maturity in maturities]
        )
        nearest = np.abs(to_maturity - ends).argmin()
        if abs(to_maturity[nearest] - ends) > 1.1:
            raise InputError(
                f"is over a year from any in the volatilities, whose nearest is "
                f"{maturities[nearest]}. Add rows for it, or give one volatility.",
                key="maturity",
            )
        kept = np.flatnonzero(to_maturity == to_maturity[nearest])
    dates = (without_roll(expiry, trade_date) for expiry in expiries)
    times = np.array([market.time_of(date, "volatilities' expiry") for date in dates])
    order = np.array(sorted(kept, key=lambda row: (times[row], strikes[row])))
    groups = np.split(order, 1 + np.flatnonzero(np.diff(times[order]) > SAME_TIME))
    if any(len(group) > len({strikes[row] for row in group}) for group in groups):
        raise InputError("has one expiry and strike under two names. Keep one.", key="volatility")
    width = max(map(len, groups))
    rows = np.array([np.pad(group, (0, width - len(group)), "edge") for group in groups])
    return Smiles(times[rows[:, 0]], rows, np.array(strikes)[rows])


def arbitrages(
    smiles: Smiles,
    table: Volatilities,
    payers: Float[Array, "expiries width"],
    costs: Float[Array, "expiries width"],
) -> Bool[Array, "3 rows"]:
    """Which rows of the table admit a vertical, a butterfly or a calendar arbitrage.

    `payers` are the rows' premia, and `costs` the present values of their exercise payments. As
    that payment rises, a payer must fall, by no more than the rise (vertical), and ever more slowly
    (butterfly). At one strike, the variance must not fall with the expiry (calendar).
    """
    rise, change = jnp.diff(costs), jnp.diff(payers)
    fall = -change * jnp.sign(rise)
    steep = (fall < -_NEGLIGIBLE) | (fall > jnp.abs(rise) + _NEGLIGIBLE)
    vertical = jnp.pad(steep, ((0, 0), (1, 0))) | jnp.pad(steep, ((0, 0), (0, 1)))

    span = rise[:, 1:] + rise[:, :-1]
    share = rise[:, :-1] / jnp.where(span == 0, 1.0, span)
    bulge = change[:, :-1] - share * (change[:, 1:] + change[:, :-1])
    butterfly = jnp.zeros_like(vertical).at[:, 1:-1].set(bulge > _NEGLIGIBLE)

    strikes, times = jnp.asarray(smiles.strikes), smiles.times[:, None]
    along = jnp.vectorize(jnp.interp, signature="(n),(n),(n)->(n)")
    volatility = table.volatility[smiles.rows]
    before = along(strikes[1:], strikes[:-1], volatility[:-1]) ** 2 * times[:-1]
    covered = (strikes[1:] >= strikes[:-1, :1]) & (strikes[1:] <= strikes[:-1, -1:])
    falls = covered & (volatility[1:] ** 2 * times[1:] < before - _NEGLIGIBLE)
    calendar = jnp.pad(falls, ((1, 0), (0, 0)))

    broken = jnp.stack([vertical, butterfly, calendar])
    return jnp.zeros((3, len(table)), bool).at[:, smiles.rows].max(broken)


def arbitrage_alerts(broken: Float[Array, "3 rows"], labels: tuple[str, ...]) -> list[Alert]:
    """A warning for each of the three kinds of `arbitrages`, which names the rows at fault."""
    causes = (
        "a payer rises with its exercise payment, or falls by more than that rises, between",
        "a butterfly has a negative price, centred on",
        "the variance is below that of the expiry before, at",
    )
    opening, remedy = "The volatilities admit an arbitrage:", "Check those points."
    return [
        Alert(rows.any(), f"{opening} {cause} {{label}}. {remedy}", rows, labels=labels)
        for rows, cause in zip(broken, causes, strict=True)
    ]
