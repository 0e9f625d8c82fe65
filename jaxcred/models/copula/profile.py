"""The figures behind the reports of base correlations."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxcred.calibration.fit import Fit
from jaxcred.core.result import Result
from jaxcred.engine.charted import Charted
from jaxcred.engine.model import Method
from jaxcred.engine.price import price
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.models.copula.model import BaseCorrelation
from jaxcred.models.copula.traded import resolve_pool, strikes_label
from jaxcred.models.single_name.profile import CurveProfile, hazard_profile
from jaxcred.products.base import Product
from jaxcred.products.swaps import Tranche


def base_correlation_profile(
    model: BaseCorrelation,
    product: Product,
    market: Market,
    method: Method | None = None,
    charted: Charted | None = None,
) -> CurveProfile:
    """The pool's hazard curves, which may follow from the index quotes."""
    return hazard_profile(model, product, market, resolve=resolve_pool)


class OffMarketPrice(NamedTuple):
    """A tranche that need not be quoted, and its price from the fitted correlations."""

    maturity: When
    strikes: tuple[float, float]
    result: Result


def off_market_prices(
    fit: Fit, market: Market, method: Method, tranches: Sequence[tuple[float, float]]
) -> list[OffMarketPrice]:
    """The price of each pair of strikes at each quoted maturity.

    Each warning is given again with its tranche's label. A tranche that depends on a quote with no
    fit is left out, with a warning, and the others are still priced.
    """
    prices = []
    for maturity in (smile.maturity for smile in fit.details["smiles"]):
        for low, high in tranches:
            trade = Tranche(maturity=maturity, attachment=low, detachment=high)
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", JaxcredWarning)
                    result = price(fit.model, trade, market, method=method)
                messages = [
                    str(w.message) for w in caught if issubclass(w.category, JaxcredWarning)
                ]
                prices.append(OffMarketPrice(maturity, (low, high), result))
            except InputError as error:
                if fit.converged:
                    raise
                messages = [str(error)]
            for message in messages:
                label = f"{maturity} {strikes_label((low, high))}"
                warnings.warn(f"{label}: {message}", JaxcredWarning, stacklevel=2)
    return prices
