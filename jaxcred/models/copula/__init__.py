"""The one-factor Gaussian and double-t copulas, and base correlations."""

from jaxcred.calibration.fitters import register_fitters
from jaxcred.engine.routes import profile_model, register
from jaxcred.models.copula.fitting import FITTERS
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import BaseCorrelation, GaussianCopula, StudentCopula
from jaxcred.models.copula.pricing import ROUTES
from jaxcred.models.copula.profile import base_correlation_profile

__all__ = ["BaseCorrelation", "GaussianCopula", "LargePoolFormula", "Recursion", "StudentCopula"]

register(*ROUTES)
register_fitters(*FITTERS)
profile_model.register(BaseCorrelation, base_correlation_profile)
