"""What a report needs to draw the exposures that a price already holds."""

from typing import NamedTuple

from jaxcred.engine.charted import Charted
from jaxcred.engine.model import Method
from jaxcred.market.market import Market
from jaxcred.models.counterparty.methods import Averaged, Simulation
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.products.base import Book, Product


class ExposureProfile(NamedTuple):
    """What the exposures mean under a method."""

    confidence: float | None  # of the potential exposure, if the method gives one
    is_random: bool  # False under `Averaged`, where the pool's value is deterministic


def exposure_profile(
    model: JumpIntensities,
    product: Product,
    market: Market,
    method: Method,
    charted: Charted | None = None,
) -> ExposureProfile | None:
    """How a report should label the price's exposures. None for a `Book`, which has none."""
    if isinstance(product, Book):
        return None
    confidence = method.confidence if isinstance(method, Simulation) else None
    return ExposureProfile(confidence, not isinstance(method, Averaged))
