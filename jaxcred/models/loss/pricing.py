"""Which method prices which product under the loss models. The first that fits is the default."""

from jaxcred.engine.model import Exact
from jaxcred.engine.routes import Route
from jaxcred.models.loss.methods import Events, Lattice, Particles
from jaxcred.models.loss.model import SLI, LocalIntensity
from jaxcred.models.loss.particles.sampler import resolve_particles
from jaxcred.models.loss.solvers.exact import resolve_exact
from jaxcred.models.loss.solvers.lattice import resolve_lattice
from jaxcred.products.base import Book
from jaxcred.products.index_option import IndexOption
from jaxcred.products.options import TrancheOption
from jaxcred.products.paths.base import PathTrade
from jaxcred.products.swaps import ForwardTranche, Index, Tranche

#: These depend only on the marginal law of the default count, which a factor does not change.
_ON_ONE_DATE = (Book, Tranche, Index)
_ON_TWO_DATES = (*_ON_ONE_DATE, ForwardTranche, TrancheOption, IndexOption)
_ALL = (*_ON_TWO_DATES, PathTrade)

ROUTES = (
    Route(LocalIntensity, _ON_TWO_DATES, Exact, resolve_exact),
    Route(LocalIntensity, _ALL, Particles, resolve_particles),
    Route(SLI, _ALL, Particles, resolve_particles),
    Route(SLI, _ON_TWO_DATES, Lattice, resolve_lattice),
    Route(SLI, _ALL, Events, resolve_particles),
    Route(SLI, _ON_ONE_DATE, Exact, resolve_exact),
)
