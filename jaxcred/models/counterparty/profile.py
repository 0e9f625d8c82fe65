"""What a report needs to draw the exposures that a price already holds."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.models.counterparty.methods import Averaged, Simulation
from jaxcred.models.counterparty.netting import exposure_times
from jaxcred.products.base import Product
from jaxcred.products.portfolio import CDSPortfolio


class ExposureProfile(NamedTuple):
    """When a portfolio's exposures are reported, and what they mean under its method."""

    times: Float[np.ndarray, " dates"]
    confidence: float | None  # of the potential exposure, if the method gives one
    is_random: bool


def exposure_profile(
    model: Any, product: Product, market: Market, method: Any, seed: int = 0
) -> ExposureProfile | None:
    """None for a book, which reports no exposures."""
    if not isinstance(product, CDSPortfolio):
        return None
    return ExposureProfile(
        exposure_times(make_schedule(market, product.maturity)),
        method.confidence if isinstance(method, Simulation) else None,
        not isinstance(method, Averaged),
    )
