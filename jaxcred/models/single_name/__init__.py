"""Hazard curves: the ISDA standard CDS, the bootstrap, the index, and Black's model of options."""

from jaxcred.calibration.fitters import register_fitters
from jaxcred.engine.routes import profile_model, register
from jaxcred.engine.trade_by_trade import formula_for
from jaxcred.models.curves.pool import Pool
from jaxcred.models.single_name.fitting import FITTERS
from jaxcred.models.single_name.model import Black, Hazard
from jaxcred.models.single_name.option_stacks import hazard_formula
from jaxcred.models.single_name.pricing import ROUTES
from jaxcred.models.single_name.profile import hazard_profile

__all__ = ["Black", "Hazard"]

register(*ROUTES)
register_fitters(*FITTERS)
formula_for.register(Hazard, hazard_formula)
profile_model.register(Pool, hazard_profile)
