"""Bilateral CVA of CDS portfolios, when the names and both parties can jump together."""

from jaxcred.calibration.fitters import register_fitters
from jaxcred.engine.routes import profile_model, register, simulate_model
from jaxcred.models.counterparty.fitting import FITTERS
from jaxcred.models.counterparty.methods import Averaged, LargePoolLimit, Simulation
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.obligor import Obligor
from jaxcred.models.counterparty.pricing import ROUTES
from jaxcred.models.counterparty.profile import exposure_profile
from jaxcred.models.counterparty.simulation import resolve_paths

__all__ = ["Averaged", "JumpIntensities", "LargePoolLimit", "Obligor", "Simulation"]

register(*ROUTES)
register_fitters(*FITTERS)
simulate_model.register(JumpIntensities, resolve_paths)
profile_model.register(JumpIntensities, exposure_profile)
