"""The exact fit to real quotes, which matches the index too, and its Greeks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import bumped, central_difference
from itraxx import ROWS
from scipy import stats

import jaxcred as jc
from jaxcred.models.loss.calibration.problem import resolve_quotes
from jaxcred.models.loss.calibration.stages import prior_for
from jaxcred.models.loss.calibration.tilt import Tilt
from jaxcred.models.loss.chain.kernel import transition

MARKET = jc.Market(trade_date="2007-01-31", rate=0.03)
FORWARD = jc.ForwardTranche(
    start="2Y", maturity="5Y", attachment=0.03, detachment=0.06, running=0.004
)
FACTOR = jc.LogOU(reversion=1.0, volatility=0.5, jump=1.0)


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(jc.JaxcredWarning, match=r"cannot be trusted.*--basis"):
        return jc.calibrate(jc.LocalIntensity(), jc.read_quotes(ROWS), MARKET)


def quoted_trade(quotes, row):
    names = ("attachment", "detachment", "running", "upfront")
    return jc.Tranche(maturity="5Y", **{name: getattr(quotes, name)[row] for name in names})


@pytest.mark.slow
def test_each_quote_is_worth_zero_and_is_its_own_hedge(fit):
    assert fit.converged and fit.details["arbitrage_free"]
    for row in range(6):
        risk = jc.greeks(fit.model, quoted_trade(fit.model.quotes, row), MARKET)
        per_unit = 1.0 if row == 1 else float(risk.price.details["annuity"].value)
        assert abs(risk.price.value) < 0.001e-4 * per_unit
        np.testing.assert_allclose(
            risk.model.quotes.quoted.value, per_unit * np.eye(6)[row], atol=1e-3
        )
        np.testing.assert_allclose(risk.hedge.value, np.eye(6)[row], atol=1e-3)


@pytest.mark.slow
def test_defaults_do_not_pile_up_before_the_maturity(fit):
    laws = np.asarray(fit.details["default_count"])
    np.testing.assert_allclose(laws.sum(1), 1, atol=1e-12)
    assert (np.diff(laws.cumsum(1), axis=0) < 1e-12).all()
    defaults = np.diff(laws @ np.arange(126))
    assert defaults[-1] < 1.1 * defaults[-3]
    assert defaults.max() < 2 * defaults.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Hedges from this fit")
def test_greeks_match_bumping_and_calibrating_afresh(fit):
    def value(inputs):
        model, market = inputs
        refitted = jc.calibrate(model, model.quotes, market).model
        return jc.price(dataclasses.replace(refitted, scale=model.scale), FORWARD, market).value

    with pytest.warns(jc.JaxcredWarning, match=r"ill-conditioned.* 20 times.*--basis"):
        risk = jc.greeks(fit.model, FORWARD, MARKET)
    steps = [(lambda x: x[0].quotes.quoted, 1e-7 * np.eye(6)[row]) for row in (0, 2, 5)]
    steps += [
        (where, 1e-6)
        for where in (lambda x: x[0].recovery, lambda x: x[0].scale, lambda x: x[1].rate)
    ]
    for where, step in steps:
        greek = (where((risk.model, risk.market)).value * (step != 0)).sum()
        assert greek == pytest.approx(
            float(central_difference(value, (fit.model, MARKET), where, step)), rel=2e-3
        )


@pytest.mark.slow
def test_a_model_with_moved_quotes_fits_them_or_says_that_it_cannot(fit):
    def moved(by):
        return bumped(fit.model, lambda model: model.quotes.quoted, by * np.eye(6)[3])

    trade = quoted_trade(fit.model.quotes, 3)
    assert jc.price(moved(2e-4), trade, MARKET).details["par_spread"].value == pytest.approx(
        13.95e-4
    )
    with pytest.raises(jc.InputError, match="cannot be fitted"):
        jc.price(moved(100e-4), trade, MARKET)
    with pytest.raises(jc.InputError, match="date of the model is 2007-01-31"):
        jc.price(fit.model, trade, jc.Market(trade_date="2007-02-01", rate=0.03))


@pytest.mark.slow
def test_quotes_that_admit_no_model_are_named(fit):
    quotes = bumped(fit.model.quotes, lambda quotes: quotes.quoted, 3e-4 * np.eye(6)[0])
    with pytest.warns(jc.FitWarning, match=r"No model fits.*5Y index.* conflict by \d.*--basis"):
        poor = jc.calibrate(jc.LocalIntensity(), quotes, MARKET)
    assert not poor.converged and poor.details["arbitrage_free"] is False
    assert poor.details["left_out"] == [] and 0.1e-4 < np.abs(poor.errors).max() < 3e-4
    with pytest.warns(jc.JaxcredWarning, match="best fit"):
        jc.price(poor.model, FORWARD, MARKET)


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_price(fit, tmp_path):
    jc.save(jc.SLI(fit.model, FACTOR), tmp_path / "model.json")
    loaded = jc.load(tmp_path / "model.json")
    assert (
        jc.price(loaded.local, FORWARD, MARKET).value == jc.price(fit.model, FORWARD, MARKET).value
    )
    assert loaded.factor.jump == 1


@pytest.mark.slow
def test_particles_keep_the_law_at_one_step_a_quarter(fit):
    method = jc.Particles(paths=200_000, steps_per_year=3)
    counts = jc.simulate(jc.SLI(fit.model, FACTOR), ["2Y", "5Y"], MARKET, method=method)["count"]
    bins = [0, 1, 2, 4, 7, 13, 20, 126]
    for count, law in zip(counts.T, fit.details["default_count"][np.array([7, 19])], strict=True):
        merged = bins if count.mean() > 1 else [0, 1, 2, 4, 20, 126]
        expected = len(count) * np.add.reduceat(np.asarray(law), merged[:-1])
        assert stats.chisquare(np.histogram(count, merged)[0], expected).pvalue > 1e-3
    assert (counts[:, 1] > 100).sum() > 100  # the paths that lose most of the pool within weeks


def assert_expansion_is_autodiffs(expand, loss, point, curvature_within=1e-10):
    def both(point):
        value, gradient, curvature = expand(point)
        wanted = *jax.value_and_grad(loss)(point), jax.hessian(loss)(point)
        return (value, gradient, curvature()), wanted

    shares = 1e-10, 1e-10, curvature_within
    for found, wanted, share in zip(*jax.jit(both)(point), shares, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=share * np.abs(wanted).max())


@pytest.mark.inner
def test_the_tilts_expansion_is_that_of_its_dual():
    random = np.random.default_rng(0)
    bases = transition(jnp.array([0.5, 1.0, 2.0, 0.0]), 4)[None]
    payments, ridge = jnp.asarray(random.normal(size=(4, 4, 2))), jnp.array([0.1, 0.3])
    tilt = Tilt(bases, jnp.zeros(3, int), payments, ridge, limit=jnp.array([jnp.inf, 0.5]))
    assert_expansion_is_autodiffs(tilt.expand, tilt.dual, jnp.array([0.4, -0.7]))


@pytest.mark.slow
def test_the_steady_priors_slopes_and_hessian_are_those_of_its_loss():
    columns = {
        "maturity": ["1Y", "1Y", "2Y", "2Y"],
        "attachment_pct": [0, 5, 0, 5],
        "detachment_pct": [100, 15, 100, 15],
        "running_bp": [80, 60, 100, 150],
    }
    market = jc.Market(rate=0.03, trade_date="2025-03-28")
    model = jc.LocalIntensity(names=20, basis=True, quotes=jc.read_quotes(columns), slope=0.2)
    problem = resolve_quotes(model, market)[0]
    prior = jax.jit(lambda: prior_for(problem, model, market, 1.0 - problem.is_real)[0])()

    def expand(point):
        return *prior.expand(point)[:2], lambda: prior.hessian(point, prior.tangent(point))

    point = np.random.default_rng(0).normal(-0.7, 0.5, 2 * prior.width)
    assert_expansion_is_autodiffs(expand, prior.loss, point, curvature_within=1e-5)
