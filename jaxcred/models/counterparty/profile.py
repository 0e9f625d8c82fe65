"""What a report needs to draw the exposures that a price already holds."""

from typing import Any, NamedTuple

from jaxcred.engine.charted import Charted
from jaxcred.market.market import Market
from jaxcred.models.counterparty.methods import Averaged, Simulation
from jaxcred.products.base import Book, Product


class ExposureProfile(NamedTuple):
    """What the exposures mean under a method."""

    confidence: float | None  # of the potential exposure, if the method gives one
    is_random: bool


def exposure_profile(
    model: Any, product: Product, market: Market, method: Any, charted: Charted | None = None
) -> ExposureProfile | None:
    """None for a book, which reports no exposures."""
    if isinstance(product, Book):
        return None
    confidence = method.confidence if isinstance(method, Simulation) else None
    return ExposureProfile(confidence, not isinstance(method, Averaged))
