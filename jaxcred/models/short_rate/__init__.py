"""Aït-Sahalia short rates with a delay, jumps and regimes, by truncated Euler-Maruyama."""

from jaxcred.calibration.fitters import register_fitters
from jaxcred.engine.routes import profile_model, register, simulate_model
from jaxcred.models.short_rate.fitting import FITTERS
from jaxcred.models.short_rate.methods import Backward, Truncated
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.presets import fit_rates
from jaxcred.models.short_rate.pricing import ROUTES
from jaxcred.models.short_rate.profile import rate_profile
from jaxcred.models.short_rate.simulation import resolve_paths

__all__ = ["AitSahalia", "Backward", "Truncated", "fit_rates"]

register(*ROUTES)
register_fitters(*FITTERS)
simulate_model.register(AitSahalia, resolve_paths)
profile_model.register(AitSahalia, rate_profile)
