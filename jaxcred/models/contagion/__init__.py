"""Basket CDS on firm values, with contagion and a writer who can default."""

from jaxcred.engine.routes import profile_model, register, simulate_model
from jaxcred.models.contagion.firms import FirmValue, StochasticRate
from jaxcred.models.contagion.methods import Bridge, Euler
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.pricing import ROUTES
from jaxcred.models.contagion.profile import default_profile
from jaxcred.models.contagion.simulation import resolve_paths

__all__ = ["Bridge", "Contagion", "Euler", "FirmValue", "StochasticRate"]

register(*ROUTES)
simulate_model.register(Contagion, resolve_paths)
profile_model.register(Contagion, default_profile)
