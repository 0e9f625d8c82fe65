"""`calibrate` for the SLI model: one factor and one local intensity for tranches and options."""

import dataclasses
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxcred.calibration.calibrate import calibrate
from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.core.progress import announce
from jaxcred.core.result import Result
from jaxcred.engine.model import Model
from jaxcred.engine.price import price
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.market.volatilities import Volatilities
from jaxcred.models.loss.calibration.joint import FITTED, factor_at, start_from, volatility_unit
from jaxcred.models.loss.calibration.joint_solve import search_optimum
from jaxcred.models.loss.calibration.prior import SMOOTHING
from jaxcred.models.loss.calibration.problem import QuoteDates, index_rows, resolve_quotes
from jaxcred.models.loss.calibration.quoted_options import payers
from jaxcred.models.loss.calibration.search import FitSearch
from jaxcred.models.loss.factors.jump_diffusion import JumpDiffusion
from jaxcred.models.loss.fitting import TOLERANCE, describe_fit, fit_local_intensity
from jaxcred.models.loss.methods import Lattice
from jaxcred.models.loss.model import SLI, LocalIntensity, Solution, parts_of, with_local
from jaxcred.models.loss.summary import summarise_fit
from jaxcred.numerics.optimise import Trial
from jaxcred.products.base import Book

#: The options count as fitted while their rms error is below this share of the mean volatility.
_OPTION_TOLERANCE = 0.1
#: The rough fit stops once a step promises less than the first share of its squared misfit. The
#: offset that it measures for a volatility is at most the second share of that volatility.
_ROUGH, _LARGEST_OFFSET = 3e-3, 0.15
#: The standard coupons of investment grade and of high yield, and the spread that parts them.
_COUPONS, _HIGH_YIELD = (0.01, 0.05), 0.02


def fit_options(model: SLI, table: Volatilities, market: Market, options: FitOptions) -> Fit[SLI]:
    """Fit a jump diffusion and a local intensity together, to `table` and the model's quotes.

    docs/options.md has the method, and lists the `details`.
    """
    quotes, factor = model.local.quotes, model.factor
    if quotes is None or not index_rows(model.local):
        raise InputError(
            "must hold the index's quote, and any of its tranches, to be fitted to options. Give "
            "LocalIntensity(quotes=...).",
            key="local",
        )
    if not isinstance(factor, JumpDiffusion) or factor.strength_function is not None:
        raise InputError(
            "must be a JumpDiffusion, with no f of your own, to be fitted to volatilities. Fit "
            "another factor to Prices.",
            key="factor",
        )
    market = market.on_date(table.trade_date, "the volatilities")
    # The steady fit is quick, and finds any quote that conflicts with the others.
    steady = fit_local_intensity(
        dataclasses.replace(model.local, basis=True), quotes, market, options
    )
    assert steady.model.solution is not None
    left_out, coupon = steady.model.solution.left_out, _coupon(steady.model, market)
    local = dataclasses.replace(steady.model, options=table, option_coupon=coupon, solution=None)
    problem, _ = resolve_quotes(local, market)
    reason = steady.message.rpartition("The fit misses")[0]
    verdict = (options.tolerance or TOLERANCE, steady.details["arbitrage_free"], reason)

    def finish(problem: QuoteDates, best: Trial) -> tuple[Fit[LocalIntensity], SLI, np.ndarray]:
        """Match the tranches exactly from this optimum, and price the options as a user would.

        Returns the fit to the quotes, the finished model, and its implied volatilities.
        """
        assert problem.options is not None
        start = Solution(
            prior=best.point[None],
            multipliers=np.zeros(len(quotes) + problem.timing_rows),
            smoothing=SMOOTHING,
            softness=0.0,
            left_out=left_out,
            residuals=best.misfit,
            offsets=problem.options.offsets,
        )
        search = FitSearch(problem, local, market, start)
        solved = search.exact(search.attempt())
        fit = describe_fit(search, solved if solved.converged else search.best(solved), *verdict)
        try:
            fitted = SLI(fit.model, factor_at(np.asarray(best.point)))
        except InputError as error:
            raise InputError(
                f"take the factor's {error.key} out of its range, so no model was found. Check "
                "their strikes and units, and the number of names.",
                key="options",
            ) from None
        return fit, fitted, _volatilities(fitted, market)

    # The search sees the options through long time steps, and before the tranches are matched
    # exactly. So a rough fit first measures what those two approximations leave out of each
    # volatility, and the final fit allows for that.
    first = start_from(factor, problem.regimes)
    rough = search_optimum(problem, local, market, left_out, first, _ROUGH)
    seen = table.volatility + volatility_unit(table) * rough.misfit[: len(table)]
    limit = _LARGEST_OFFSET * table.volatility
    offsets = jnp.clip(finish(problem, rough)[2] - seen, -limit, limit)
    problem = eqx.tree_at(lambda x: x.options.offsets, problem, offsets)
    best = search_optimum(problem, local, market, left_out, rough.point)
    fit, fitted, volatilities = finish(problem, best)
    errors = volatilities - np.asarray(table.volatility)
    rms = float(np.sqrt(np.mean(errors**2)))
    parameters, unidentified = _uncertainty(fitted.factor, best.slopes())
    message = " ".join(filter(None, [fit.message, _shortfall(table, errors, rms, best.found)]))
    details = {
        "volatilities": volatilities,
        "volatility_errors": errors,
        "rms_volatility_error": rms,
        "unidentified": unidentified,
    }
    return Fit(fitted, fit.errors, not message, message, parameters, fit.details | details)


def _coupon(model: LocalIntensity, market: Market) -> Float[ArrayLike, ""]:
    """The coupon of the index under the options, as a decimal.

    It is `option_coupon`, or else the coupon in the index's quotes, or else the standard one for
    the index's spread.
    """
    quotes, summary = model.quotes, summarise_fit(model, market)
    assert quotes is not None and summary is not None
    stated = [x for row in index_rows(model) if (x := float(quotes.coupon[row])) > 0]
    if model.option_coupon is not None:
        return model.option_coupon
    return (
        stated[0]
        if stated
        else _COUPONS[int(max(x.quoted for x in summary.index_rows) > _HIGH_YIELD)]
    )


def _volatilities(model: SLI, market: Market) -> np.ndarray:
    """The implied volatility of each quoted option, priced on the default lattice."""
    announce("Pricing the options")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxcredWarning)  # the fit's own message covers these
        result = price(model, Book(payers(model.local)), market, method=Lattice())
    return np.asarray(result.details["implied_volatility"].value)


def _uncertainty(
    factor: JumpDiffusion, slopes: Float[np.ndarray, "residuals parameters"]
) -> tuple[dict[str, Result], list[str]]:
    """The fitted parameters with standard errors, and those that could double unnoticed.

    `slopes` is the Jacobian of the residuals. Its last rows, which hold the factor near its usual
    values, are dropped, so that the errors show what the market says of the factor.
    """
    evidence = slopes[: -len(FITTED)]
    log_errors = np.sqrt(
        np.diag(np.linalg.inv(evidence.T @ evidence + 1e-6 * np.eye(slopes.shape[1])))
    )
    parameters = {
        f"factor.{name}": Result(getattr(factor, name), getattr(factor, name) * log_errors[at])
        for at, name in enumerate(FITTED)
    }
    return parameters, [name for at, name in enumerate(parameters) if log_errors[at] > np.log(2)]


def _shortfall(table: Volatilities, errors: np.ndarray, rms: float, settled: bool) -> str:
    """What is wrong with the fit to the options, as a message; empty if nothing is."""
    if rms > _OPTION_TOLERANCE * float(table.volatility.mean()):
        worst = int(np.argmax(np.abs(errors)))
        return (
            f"The options are missed by {100 * rms:.1f} volatility points rms, and "
            f"{table.label(worst)} by {100 * errors[worst]:+.1f}. Check the table's date, the "
            "index's coupon, and whether the volatilities are of the spread or the price."
        )
    return "" if settled else "The search for the factor did not settle, so its Greeks are unsure."


OPTION_FITTER = Fitter(SLI, Volatilities, fit_options, takes=("tolerance",))


def fit_unsolved(model: Model, market: Market) -> Model:
    """The model, calibrated if its local intensity holds quotes and no solution."""
    local = parts_of(model)[0]
    if local.quotes is None or local.solution is not None:
        return model
    if local.options is None:
        model = with_local(model, calibrate(local, local.quotes, market).model)
    else:
        model = calibrate(model, local.options, market).model
    if local.scale is None:
        return model
    return with_local(model, dataclasses.replace(parts_of(model)[0], scale=local.scale))
