"""Dynamic loss models: a local intensity, and a stochastic factor on top of it."""

from jaxcred.calibration.fitters import fit_own_quotes, register_fitters
from jaxcred.engine.routes import explain_price, profile_model, register, simulate_model
from jaxcred.models.loss.factors.cir import CIR
from jaxcred.models.loss.factors.diffusion import Diffusion
from jaxcred.models.loss.factors.jump_diffusion import JumpDiffusion
from jaxcred.models.loss.factors.log_ou import LogOU
from jaxcred.models.loss.factors.markov_chain import MarkovChain
from jaxcred.models.loss.fitting import FITTERS
from jaxcred.models.loss.methods import Events, Lattice, Particles
from jaxcred.models.loss.model import SLI, LocalIntensity
from jaxcred.models.loss.option_fitting import OPTION_FITTER, fit_unsolved
from jaxcred.models.loss.pricing import ROUTES
from jaxcred.models.loss.profile import loss_profile
from jaxcred.models.loss.simulation import resolve_paths
from jaxcred.models.loss.summary import summarise_price

__all__ = [
    "CIR",
    "SLI",
    "Diffusion",
    "Events",
    "JumpDiffusion",
    "Lattice",
    "LocalIntensity",
    "LogOU",
    "MarkovChain",
    "Particles",
]

register(*ROUTES)
register_fitters(*FITTERS, OPTION_FITTER)
for _model in (LocalIntensity, SLI):
    simulate_model.register(_model, resolve_paths)
    profile_model.register(_model, loss_profile)
    explain_price.register(_model, summarise_price)
    fit_own_quotes.register(_model, fit_unsolved)
