"""Fit a short-rate model to a yield curve, through the prices of its bonds."""

import dataclasses

import numpy as np

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.prices import Prices, fit_prices
from jaxcred.engine.model import Model
from jaxcred.market.curve import Curve
from jaxcred.market.market import Market
from jaxcred.products.rates import Bond

_ONE_BASIS_POINT = 1e-4


def fit_curve(model: Model, curve: Curve, market: Market, options: FitOptions) -> Fit:
    """Fit a short-rate model to the zero-coupon bonds at the curve's maturities.

    The errors and the tolerance, by default 1bp, are in zero rates.
    """
    if curve.par_rates is not None:
        curve = dataclasses.replace(market, rate=None, curve=curve).solved().curve or curve
    times = curve.times(market.trade_date)
    bonds = [Bond(maturity=x) for x, time in zip(curve.maturities, times, strict=True) if time > 0]
    times = times[times > 0]
    values = np.asarray(Market(trade_date=market.trade_date, curve=curve).discount(times))
    uncertainty = (options.tolerance or _ONE_BASIS_POINT) * times * values
    prices = Prices(bonds, values, uncertainty=uncertainty)
    fit = fit_prices(model, prices, market, options._replace(tolerance=None))
    errors = -np.log1p(np.asarray(fit.errors) / values) / times
    worst = int(np.argmax(np.abs(errors)))
    message = fit.message and (
        f"{fit.message} In zero rates, the largest miss is {1e4 * errors[worst]:.1f}bp, "
        f"at {bonds[worst].maturity}."
    )
    return dataclasses.replace(fit, errors=errors, message=message)
