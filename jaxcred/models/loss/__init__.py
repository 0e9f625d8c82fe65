"""Dynamic loss models: a local intensity, and a stochastic factor on top of it."""

from jaxcred.models.base import Exact, Route, fit_model, register, simulate_model
from jaxcred.models.loss.calibration.fitting import fit_local_intensity
from jaxcred.models.loss.exact import resolve_exact
from jaxcred.models.loss.factors.cir import CIR
from jaxcred.models.loss.factors.diffusion import Diffusion
from jaxcred.models.loss.factors.log_ou import LogOU
from jaxcred.models.loss.factors.markov_chain import MarkovChain
from jaxcred.models.loss.lattice import resolve_lattice
from jaxcred.models.loss.local import LocalIntensity
from jaxcred.models.loss.particles import resolve_particles, resolve_paths
from jaxcred.models.loss.sli import SLI, Events, Lattice, Particles
from jaxcred.products.base import Book
from jaxcred.products.options import TrancheOption
from jaxcred.products.paths import Asian, LongestGap, PathPayoff
from jaxcred.products.swaps import ForwardTranche, Index, Tranche

__all__ = [
    "CIR",
    "SLI",
    "Diffusion",
    "Events",
    "Lattice",
    "LocalIntensity",
    "LogOU",
    "MarkovChain",
    "Particles",
]

_ON_ONE_DATE = (Book, Tranche, Index)
_ON_TWO_DATES = (*_ON_ONE_DATE, ForwardTranche, TrancheOption)
_ALL = (*_ON_TWO_DATES, Asian, LongestGap, PathPayoff)

register(
    Route(LocalIntensity, _ON_TWO_DATES, Exact, resolve_exact),
    Route(LocalIntensity, _ALL, Particles, resolve_particles),
    Route(SLI, _ALL, Particles, resolve_particles),
    Route(SLI, _ON_TWO_DATES, Lattice, resolve_lattice),
    Route(SLI, _ALL, Events, resolve_particles),
    Route(SLI, _ON_ONE_DATE, Exact, resolve_exact),
)
simulate_model.register(LocalIntensity, resolve_paths)
simulate_model.register(SLI, resolve_paths)
fit_model.register(LocalIntensity, fit_local_intensity)
