"""Basket CDS on firm values, with contagion and a writer who can default."""

from jaxcred.engine.routes import Route, register, simulate_model
from jaxcred.models.contagion.basket import resolve_basket
from jaxcred.models.contagion.model import Contagion, FirmValue, StochasticRate
from jaxcred.models.contagion.scenarios import resolve_scenarios
from jaxcred.models.contagion.schemes import Bridge, Euler
from jaxcred.products.base import Book
from jaxcred.products.swaps import Basket

__all__ = ["Bridge", "Contagion", "Euler", "FirmValue", "StochasticRate"]

register(*(Route(Contagion, (Basket, Book), method, resolve_basket) for method in (Bridge, Euler)))
simulate_model.register(Contagion, resolve_scenarios)
