"""One SLI model for tranches and index options, and the factor that allows it.

The test of the example `sli-index-option` sets particles beside the lattice on the fitted model.
"""

import dataclasses
from importlib.resources import files

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree
from manual import TUTORIAL, run_page

import jaxcred as jc
from jaxcred.io.jobs import read_job

pytestmark = pytest.mark.slow

JOB = read_job(files("jaxcred") / "examples" / "sli-index-option.toml")
MARKET, TABLE = JOB.market, JOB.model.local.options
#: A small pool, and a factor with large jumps.
FLAT = jc.Market(rate=0.03)
SMALL = jc.SLI(
    jc.LocalIntensity(names=20, rate=1.0),
    jc.JumpDiffusion(volatility=0.8, jump_rate=0.5, jump_size=0.8, cap=20.0),
)
PAYER = jc.IndexOption(expiry=0.5, maturity=2.0, running=0.01, strike=0.035)


def near(value, **tolerance):
    return pytest.approx(float(value), **tolerance)


def fit_to(table, start=JOB.model):
    return jc.calibrate(start, table, MARKET)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The variables of the manual's tutorial, which ends by fitting this job's market."""
    return run_page(TUTORIAL, tmp_path_factory.mktemp("tutorial"))


@pytest.fixture
def fit(tutorial):
    return tutorial["fit"]


def test_the_tranches_are_matched_and_blacks_formula_agrees_on_the_volatilities(fit):
    assert fit.converged and np.abs(fit.errors).max() < 1e-6
    assert fit.details["rms_volatility_error"] < 0.025
    assert "factor.floor" in fit.details["unidentified"]
    assert "factor.volatility" not in fit.details["unidentified"]
    ours = jc.price(fit.model, JOB.product, MARKET, method=jc.Lattice())
    curve = {"name": ["index"], "1Y": [11.18], "3Y": [27.98], "5Y": [47.87]}
    black = jc.Black(spreads=jc.read_spreads(curve, unit="bp"), volatility=TABLE)
    market = jc.price(black, JOB.product, MARKET)
    assert ours.value == near(market.value, rel=0.1)
    implied = (x.details["implied_volatility"].value for x in (ours, market))
    assert next(implied) == near(next(implied), abs=0.025)


def test_a_saved_fit_keeps_its_price(fit, tmp_path):
    jc.save(fit.model, tmp_path / "model.json")
    models = (fit.model, jc.load(tmp_path / "model.json"))
    before, after = (jc.price(x, JOB.product, MARKET, method=jc.Lattice()) for x in models)
    assert after.value == near(before.value, rel=1e-9)


def test_greeks_are_those_of_fitting_again_and_the_hedge_is_of_a_sane_size(fit, tutorial):
    risk, option = tutorial["risk"], tutorial["option"]

    def inputs(model):
        return model.local.options.volatility, model.local.quotes.quoted

    # Each fit is dear, so one bump moves all the volatilities and the five-year index quote.
    steps = np.full(6, 0.004), 2e-5 * np.eye(6)[2]

    def value(sign):
        moved = [x + sign * step for x, step in zip(inputs(fit.model), steps, strict=True)]
        model = eqx.tree_at(inputs, fit.model, moved)
        return jc.price(model, option, MARKET, method=jc.Lattice()).value

    parts = [greek.value @ step for greek, step in zip(inputs(risk.model), steps, strict=True)]
    bumped = (value(1) - value(-1)) / 2
    assert sum(parts) == near(bumped, rel=0.04)
    assert min(map(abs, parts)) > 0.2 * abs(bumped)  # so a fault in either would show
    # This tranche moves about six times as much as the index, and so must its payers.
    assert risk.hedge.value.shape == (12,)
    assert np.abs(risk.hedge.value[3:6]).max() < 1 and np.abs(risk.hedge.value).max() < 10


@pytest.mark.parametrize(("leveraged", "paths"), [(False, 100_000), (True, 300_000)])
@pytest.mark.filterwarnings("ignore:Paths with a strong factor")  # at these few steps
def test_particles_agree_with_the_lattice_on_the_factors_greeks(leveraged, paths, monkeypatch):
    # A calibrated pool would take the lattice's leverage by itself, but costs far more to compile.
    monkeypatch.setattr("jaxcred.models.loss.particles.sampler.takes_leverage", lambda _: leveraged)
    exact = jc.greeks(SMALL, PAYER, FLAT, method=jc.Lattice(steps_per_year=12))
    found = jc.greeks(SMALL, PAYER, FLAT, method=jc.Particles(paths=paths, steps_per_year=24))
    assert_agree(found.price, exact.price, within=0.01 * exact.price.value)
    for name in ("reversion", "volatility", "jump_rate", "jump_size", "cap"):
        ours, theirs = (getattr(x.model.factor, name) for x in (found, exact))
        assert_agree(ours, theirs, within=0.03 * abs(theirs.value))
        assert ours.stderr < 0.4 * abs(theirs.value)
    assert_agree(found.model.local.rate, exact.model.local.rate, within=1e-3)


def test_payer_less_receiver_is_the_forward_and_an_unfitted_model_says_so():
    receiver = dataclasses.replace(PAYER, right="receiver")
    with pytest.warns(jc.JaxcredWarning, match="not fitted to options"):
        up, down = (jc.price(SMALL, x, FLAT, method=jc.Lattice()) for x in (PAYER, receiver))
    assert up.value - down.value == near(up.details["forward"].value, abs=1e-9)
    implied = (x.details["implied_volatility"].value for x in (up, down))
    assert next(implied) == near(next(implied), abs=1e-6)
    # Independent names have a flat curve, on which Black's model has the same forward.
    black = jc.price(jc.Black(hazard=0.05, volatility=0.5), PAYER, FLAT)
    assert up.details["forward"].value == near(black.details["forward"].value, abs=3e-5)


def test_your_own_f_takes_the_place_of_clipping():
    squared = dataclasses.replace(
        SMALL.factor, strength_function=lambda y: jnp.clip(y**2, 0.1, 20.0)
    )
    doubled = dataclasses.replace(SMALL.factor, volatility=1.6, jump_size=1.6)
    ours, same = (
        jc.price(jc.SLI(SMALL.local, x), PAYER, FLAT, method=jc.Lattice()).value
        for x in (squared, doubled)
    )
    assert ours == near(same, rel=0.01)


def test_the_least_variance_hedge_finds_a_replication_and_a_known_risk():
    def tranche(low, high):
        return jc.Tranche(maturity=2.0, attachment=low, detachment=high)

    forward = jc.ForwardTranche(start=0.5, maturity=2.0, attachment=0.0, detachment=0.1)
    held = jc.Book([tranche(0.0, 0.4), dataclasses.replace(PAYER, notional=3.0), forward])
    instruments = [tranche(0.0, 0.1), tranche(0.1, 0.4), PAYER, forward]
    hedge = jc.least_variance_hedge(SMALL, held, instruments, FLAT)
    np.testing.assert_allclose(hedge.value, [0.25, 0.75, 3.0, 1.0], rtol=0.1)
    assert hedge.details["hedged_risk"].value < 0.01 * hedge.details["risk"].value
    # Protection that ends at the horizon pays the loss, whose law is binomial.
    short = jc.Tranche(maturity=0.25, attachment=0.0, detachment=1.0)
    risk = jc.least_variance_hedge(SMALL, short, [short], FLAT, horizon=0.25).details["risk"]
    chance = -np.expm1(-0.25 / 20)
    assert risk.value == near(0.6 * np.sqrt(chance * (1 - chance) / 20), rel=0.01)
    with pytest.raises(jc.InputError, match="past an expiry"):
        soon = dataclasses.replace(PAYER, expiry=0.05)
        jc.least_variance_hedge(SMALL, soon, [short], FLAT)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (jc.SLI(SMALL.local, SMALL.factor), "must hold the index's quote"),
        (jc.SLI(JOB.model.local, jc.LogOU(reversion=1.0, volatility=0.5)), "JumpDiffusion"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(model, words):
    with pytest.raises(jc.InputError, match=words):
        fit_to(TABLE, model)
