"""The work before any path is drawn, which `price` and `simulate` share."""

from typing import NamedTuple

from jaxcred.engine.alerts import Alert
from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.contagion.curves import BarrierFit
from jaxcred.models.contagion.dynamics import FirmDynamics, make_dynamics, model_alerts
from jaxcred.models.contagion.methods import FirmScheme
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.numerics.replicas import Layout
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures


class PreparedFirms(NamedTuple):
    """What all the replicas share. `curves` is None for a model without spreads."""

    dynamics: FirmDynamics
    curves: HazardCurves | None
    checks: Figures  # the unreported figures that the alerts read


def prepare_firms(
    model: Contagion, discounting: DiscountCurve, grid: Grid, fit: BarrierFit | None
) -> PreparedFirms:
    """The dynamics on the grid; with a `fit`, also the curves and the pilot run's barriers."""
    dynamics, checks = make_dynamics(model.without_curves(), discounting, grid)
    if fit is None:
        return PreparedFirms(dynamics, None, checks)
    curves = fit.curves(model, discounting)
    return PreparedFirms(
        fit.piloted(dynamics, curves, grid), curves, checks | {"_faults": curves.faults}
    )


def firm_alerts(checks: Figures, fit: BarrierFit | None) -> list[Alert]:
    """The model's alerts, and with a `fit` those of the bootstrap and of a firm with no noise."""
    if fit is None:
        return model_alerts(checks)
    noiseless = Alert(
        (checks["_zero_volatility"] + checks["_singular"] > 0).any(),
        "To be fitted to spreads, every firm needs noise of its own: a volatility above 0, and a "
        "correlation matrix that is not singular.",
        fatal=True,
    )
    return [*fit.source.alerts(checks["_faults"]), noiseless, *model_alerts(checks)]


def lay_out_firms(model: Contagion, method: FirmScheme, grid: Grid) -> Layout:
    """Replicas that fit the cache, and whose gradients keep a bounded number of states."""
    largest = min(8192, 2_000_000 // grid.blocks) // model.without_curves().firms
    # Each replica of a fit returns a matrix, so there should not be too many of them.
    return method.layout(largest=max(largest, 16 if model.spreads is None else 1024))
