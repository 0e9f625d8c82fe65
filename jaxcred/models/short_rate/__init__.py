"""Aït-Sahalia short rates with a delay, jumps and regimes, by truncated Euler-Maruyama."""

from jaxcred.calibration.fitters import Fitter, register_fitters
from jaxcred.calibration.yield_curve import fit_curve
from jaxcred.engine.routes import Route, register, simulate_model
from jaxcred.market.curve import Curve
from jaxcred.market.history import RateHistory
from jaxcred.models.short_rate.fitting import fit_history
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.pricing import resolve_rates
from jaxcred.models.short_rate.schemes import Backward, Truncated
from jaxcred.models.short_rate.simulation import simulate_rates
from jaxcred.products.base import Book
from jaxcred.products.rates import BarrierOption, Bond, YieldCurve

__all__ = ["AitSahalia", "Backward", "Truncated"]

_PRODUCTS = (Bond, YieldCurve, BarrierOption, Book)

register(
    Route(AitSahalia, _PRODUCTS, Truncated, resolve_rates),
    Route(AitSahalia, _PRODUCTS, Backward, resolve_rates),
)
simulate_model.register(AitSahalia, simulate_rates)
register_fitters(
    Fitter(AitSahalia, RateHistory, fit_history, takes=("free", "tolerance")),
    Fitter(AitSahalia, Curve, fit_curve, takes=("free", "method", "tolerance")),
)
