"""The verbs, on a model small enough to solve by hand: one name that defaults at a flat hazard."""

import warnings
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, compilations

import jaxcred as jc
from jaxcred.core.fields import Number, number
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Model, MonteCarlo
from jaxcred.engine.pricers import Formula, Sampler
from jaxcred.engine.routes import Route, register
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import likelihood_ratio, weighted_mean
from jaxcred.numerics.scan import Grid, make_grid, scan_steps
from jaxcred.products.base import book_figures
from jaxcred.products.legs import leg_weights


class Coin(Model):
    kind: ClassVar[str] = "coin"
    hazard: Number = number(above=0)
    idle: Number = number(default=1.0, above=0)


class Tosses(MonteCarlo):
    kind: ClassVar[str] = "tosses"


class Known(Formula):
    swap: jc.Index
    schedule: eqx.Module

    def figures(self, model, market):
        alive = jnp.exp(-model.hazard * self.schedule.times)
        return self.swap.figures(leg_weights(self.schedule, market).legs(1 - alive, alive))

    def alerts(self, figures):
        return [
            Alert(
                figures["expected_loss"] > 0.999,
                "lost {amount:.1f}",
                figures["expected_loss"],
                True,
            )
        ]


class Tossed(Sampler):
    swap: jc.Index
    schedule: eqx.Module
    grid: Grid

    def sample(self, shared, batch):
        model, market = shared

        def step(state, now):
            alive, weight = state
            stay = jnp.exp(-model.hazard * now.length)
            stays = draws.uniform(now.key, alive.shape) < stay
            chance = jnp.where(alive > 0, jnp.where(stays, stay, 1 - stay), 1.0)
            return alive * stays, weight * likelihood_ratio(chance)

        start = (jnp.ones(batch.paths), jnp.ones(batch.paths))
        _, alive = scan_steps(
            step, start, self.grid, batch.key, close=lambda s, _: (s, weighted_mean(*s))
        )
        alive = jnp.append(1.0, alive)
        return self.swap.figures(leg_weights(self.schedule, market).legs(1 - alive, alive))


class TossedBook(Sampler):
    trades: list

    def sample(self, shared, batch):
        return book_figures(jnp.stack([x.sample(shared, batch)["value"] for x in self.trades]))


def tossed(model, swap, market, method):
    if isinstance(swap, jc.Book):
        return TossedBook(method.layout(), [tossed(model, x, market, method) for x in swap.trades])
    schedule = swap.schedule(market)
    return Tossed(method.layout(), swap, schedule, make_grid(schedule.times, 8))


register(
    Route(
        Coin, (jc.Index,), jc.Exact, lambda _, swap, market, __: Known(swap, swap.schedule(market))
    ),
    Route(Coin, (jc.Index, jc.Book), Tosses, tossed),
)
MODEL, SWAP, MARKET = Coin(hazard=0.3), jc.Index(maturity=2.0, running=0.1), jc.Market(rate=0.04)
TOSSES = Tosses(paths=8192)


@pytest.mark.slow
@pytest.mark.parametrize("of", ["value", "par_spread"])
def test_simulated_greeks_are_unbiased_and_their_errors_match_the_spread_over_seeds(of):
    exact = jc.greeks(MODEL, SWAP, MARKET, of=of)
    runs = [jc.greeks(MODEL, SWAP, MARKET, method=TOSSES, key=seed, of=of) for seed in range(60)]
    for pick in (
        lambda g: g.model.hazard,
        lambda g: g.market.rate,
        lambda g: g.price.details["par_spread"],
    ):
        scores = np.array(
            [(pick(run).value - pick(exact).value) / pick(run).stderr for run in runs]
        )
        assert abs(scores.mean()) < 4 / np.sqrt(60)
        assert 0.7 < scores.std() < 1.4


@pytest.mark.slow
def test_a_callers_transformations_agree_with_the_verbs():
    def value(hazard):
        return jc.price(Coin(hazard=hazard), SWAP, MARKET, method=TOSSES, key=3).value

    risk = jc.greeks(MODEL, SWAP, MARKET, method=TOSSES, key=3)
    assert jax.jit(value)(0.3) == pytest.approx(float(risk.price.value), rel=1e-12)
    assert jax.grad(value)(0.3) == pytest.approx(float(risk.model.hazard.value), rel=1e-10)
    assert jax.vmap(value)(jnp.array([0.3, 0.5]))[1] == pytest.approx(float(value(0.5)), rel=1e-12)


@pytest.mark.slow
def test_second_derivatives_through_discrete_choices_are_right():
    def curvature(key, method):
        return jax.hessian(
            lambda h: jc.price(Coin(hazard=h), SWAP, MARKET, method=method, key=key).value
        )(0.3)

    samples = jax.lax.map(
        lambda key: curvature(key, TOSSES), jax.random.split(jax.random.key(0), 24)
    )
    assert_agree(jc.Result(samples.mean(), samples.std() / 24**0.5), curvature(0, jc.Exact()))
    assert samples.std() / 24**0.5 < 0.05 * abs(samples.mean())


def test_changing_a_number_does_not_recompile():
    jc.greeks(MODEL, SWAP, MARKET, method=TOSSES)
    inputs = Coin(hazard=1), jc.Index(maturity=2.0, running=0.2), jc.Market(rate=0.01)
    with compilations() as names:
        jc.greeks(*inputs, method=TOSSES, key=5)
    assert names == []
    with compilations() as names:
        jc.price(MODEL, jc.Index(maturity=2.75), MARKET)
    assert names


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.Exact(), TOSSES])
def test_a_book_is_the_sum_of_its_trades(method):
    trades = [SWAP, jc.Index(maturity=1.0, side="sell"), jc.Index(maturity=2.0, notional=2.0)]
    book = jc.greeks(MODEL, jc.Book(trades), MARKET, method=method)
    alone = [jc.greeks(MODEL, trade, MARKET, method=method) for trade in trades]
    np.testing.assert_allclose(book.price.details["trades"].value, [x.price.value for x in alone])
    np.testing.assert_allclose(book.model.hazard.value, sum(x.model.hazard.value for x in alone))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.Exact(), TOSSES])
def test_a_fit_to_prices_recovers_the_parameter_and_names_the_idle_one(method):
    trades = [SWAP, jc.Index(maturity=2.0)]
    prices = jc.Prices(trades, [jc.price(MODEL, trade, MARKET).value for trade in trades])
    with pytest.warns(jc.JaxcredWarning, match="do not identify idle"):
        fit = jc.calibrate(
            Coin(hazard=0.05), prices, MARKET, free=["hazard", "idle"], method=method
        )
    assert fit.converged
    assert_agree(fit.parameters["hazard"], 0.3)
    assert fit.parameters["hazard"].stderr < 0.01


@pytest.mark.slow
def test_a_price_with_little_noise_at_the_start_does_not_take_all_the_weight():
    # At the start, the second price has a thousandth of the first one's noise.
    trades = [SWAP, jc.Index(maturity=2.0, notional=1e-3)]
    wanted = [
        jc.price(MODEL, SWAP, MARKET).value,
        jc.price(Coin(hazard=0.1), trades[1], MARKET).value,
    ]
    start, prices = Coin(hazard=0.05), jc.Prices(trades, wanted)
    with warnings.catch_warnings(action="ignore"):
        fit = jc.calibrate(start, prices, MARKET, free=["hazard", "idle"], method=TOSSES)
    assert fit.model.hazard == pytest.approx(0.3, abs=0.02)


def test_prices_that_no_parameter_fits_are_flagged():
    prices = jc.Prices([SWAP, SWAP], [0.1, 0.2])
    with pytest.warns(jc.FitWarning, match="misses 2 of 2"):
        fit = jc.calibrate(MODEL, prices, MARKET, free=["hazard"])
    assert not fit.converged
    np.testing.assert_allclose(fit.errors, [0.05, -0.05], atol=1e-6)


def test_what_cannot_raise_under_jit_is_nan():
    value = jax.jit(jax.value_and_grad(lambda h: jc.price(Coin(hazard=h), SWAP, MARKET).value))
    assert np.isfinite(value(0.3)).all()
    assert np.isnan(value(-0.3)).all()
    assert np.isnan(value(30.0)).all()
    with pytest.raises(jc.InputError, match="lost 1"):
        jc.price(Coin(hazard=30.0), SWAP, MARKET)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: jc.price(eqx.tree_at(lambda m: m.hazard, MODEL, -1.0), SWAP, MARKET),
            "hazard: is -1",
        ),
        (lambda: jc.price(MODEL, jc.Basket(maturity=1, order=1), MARKET), "index by exact"),
        (lambda: jc.price(MODEL, SWAP), "market.rate: is missing"),
        (lambda: jc.price(MODEL, jc.Index(maturity="5Y"), MARKET), "trade_date: is missing"),
        (lambda: jc.price(MODEL, [SWAP], MARKET), "Book"),
        (lambda: jc.price(MODEL, SWAP, MARKET, key=-1), "seed"),
        (lambda: jc.greeks(MODEL, SWAP, MARKET, of="anuity"), "Did you mean 'annuity'"),
        (lambda: jc.greeks(MODEL, SWAP, MARKET, method=TOSSES, of="anuity"), "Did you mean"),
        (lambda: jc.calibrate(MODEL, jc.Prices([SWAP], [0]), MARKET, free=["hazrd"]), "'hazard'"),
    ],
)
def test_bad_calls_name_their_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
