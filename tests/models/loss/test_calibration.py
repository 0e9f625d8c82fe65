"""The fit to real quotes, its Greeks, and the particle system on top of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, bumped, central_difference
from itraxx import ROWS
from scipy import stats

import jaxcred as jc
from jaxcred.models.loss.calibration.tilt import Tilt
from jaxcred.models.loss.kernel import transition

MARKET = jc.Market(trade_date="2007-01-31", rate=0.03)
FORWARD = jc.ForwardTranche(
    start="2Y", maturity="5Y", attachment=0.03, detachment=0.06, running=0.004
)
FACTOR = jc.LogOU(reversion=1.0, volatility=0.5, jump=1.0)


@pytest.fixture(scope="module")
def fit():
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


def test_defaults_do_not_pile_up_before_the_maturity(fit):
    laws = np.asarray(fit.details["default_count"])
    np.testing.assert_allclose(laws.sum(1), 1, atol=1e-12)
    assert (np.diff(laws.cumsum(1), axis=0) < 1e-12).all()
    defaults = np.diff(laws @ np.arange(126))
    assert defaults[-1] < 1.1 * defaults[-3]
    assert defaults.max() < 2 * defaults.mean()


@pytest.mark.slow
def test_greeks_match_bumping_and_calibrating_afresh(fit):
    def value(inputs):
        model, market = inputs
        refitted = jc.calibrate(model, model.quotes, market).model
        return jc.price(dataclasses.replace(refitted, scale=model.scale), FORWARD, market).value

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
    quotes = bumped(fit.model.quotes, lambda quotes: quotes.quoted, 40e-4 * np.eye(6)[4])
    with pytest.warns(jc.FitWarning, match=r"No model fits.*5Y 6-9%, 5Y 9-12%.* conflict by \d"):
        poor = jc.calibrate(jc.LocalIntensity(), quotes, MARKET)
    assert not poor.converged and not poor.details["arbitrage_free"]
    assert 10e-4 < np.abs(poor.errors).max() < 40e-4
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


@pytest.mark.slow
def test_particles_and_the_lattice_agree_on_the_price_and_the_hedge(fit):
    model = jc.SLI(fit.model, FACTOR)
    found = jc.greeks(
        model, FORWARD, MARKET, method=jc.Particles(paths=50_000, steps_per_year=24), key=1
    )

    def on_lattice(model):
        return jc.price(
            model, FORWARD, MARKET, method=jc.Lattice(steps_per_year=12, nodes=24)
        ).value

    added = on_lattice(model) - jc.price(fit.model, FORWARD, MARKET).value
    assert added > 20 * found.price.stderr
    assert_agree(found.price, on_lattice(model), within=0.05 * added)
    for row in (0, 5):
        slope = central_difference(
            on_lattice, model, lambda m: m.local.quotes.quoted, 1e-7 * np.eye(6)[row]
        )
        hedge = jax.tree.map(lambda x, row=row: x[row], found.model.local.quotes.quoted)
        assert_agree(hedge, slope, within=0.03 * abs(slope))


def test_the_tilts_curvature_is_its_hessian():
    random = np.random.default_rng(0)
    bases = transition(jnp.array([0.5, 1.0, 2.0, 0.0]), 4)[None]
    tilt = Tilt(
        bases, jnp.zeros(3, int), jnp.asarray(random.normal(size=(2, 4, 4))), jnp.array([0.0, 0.3])
    )
    point = jnp.array([0.4, -0.7])
    np.testing.assert_allclose(
        jax.jit(Tilt.curvature)(tilt, point), jax.jit(jax.hessian(tilt.dual))(point), rtol=1e-10
    )
