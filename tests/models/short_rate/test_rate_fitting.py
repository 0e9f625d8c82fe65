"""Fits recover the parameters of histories that plain NumPy simulates, and of CIR's curve."""

import dataclasses
import warnings

import numpy as np
import pytest
from checks import assert_agree
from scipy import optimize, stats
from scipy.linalg import expm

import jaxcred as jc
from jaxcred.models.short_rate.presets import Specification

DIFFUSION = jc.AitSahalia(
    initial=0.06,
    inverse=0.006,
    constant=0.3,
    linear=6.0,
    nonlinear=35.0,
    volatility=1.2,
    volatility_power=1.3,
)


def simulated(model, observations=6000, seed=0):
    """A daily history, and the regime of each change."""
    random, regimes = np.random.default_rng(seed), [model.regime]
    given = {name: x for name, x in vars(model).items() if x is not None and name != "generator"}
    own = [
        {name: np.broadcast_to(x, model.regimes)[regime] for name, x in given.items()}
        for regime in range(model.regimes)
    ]
    switch = np.ones((1, 1)) if model.generator is None else expm(np.array(model.generator) / 250)
    rates = [float(model.initial)]
    for step in range(observations - 1):
        rate, now = rates[-1], own[regimes[-1]]
        drift = now["inverse"] / rate - now["constant"] + now["linear"] * rate
        drift -= now["nonlinear"] * rate**2
        spread = now["volatility"] * rate ** now["volatility_power"] / 250**0.5
        if "delay" in now:
            past = rates[max(0, step - round(250 * now["delay"]))]
            spread *= (1 + 2 * np.sinh(past)) / (2 * np.cosh(past))
        for _ in range(random.poisson(now.get("jump_rate", 0) / 250)):
            rate *= 1 + random.normal(now["jump_size"], now["jump_volatility"])
        rates.append(rate + drift / 250 + spread * random.normal())
        regimes.append(random.choice(model.regimes, p=switch[regimes[-1]]))
    return jc.RateHistory(rates, per_year=250), np.array(regimes[:-1])


@pytest.fixture(scope="module")
def history():
    return simulated(DIFFUSION)[0]


@pytest.mark.slow
def test_a_distant_start_reaches_the_maximum_of_the_profile_likelihood(history):
    before, changes = np.array(history.rates[:-1]), np.diff(history.rates)
    design = np.stack([1 / before, -(before**0), before, -(before**2)], axis=1) / 250

    def profile(power):
        scale = before**power
        drift = np.linalg.lstsq(design / scale[:, None], changes / scale)[0]
        noise = np.sqrt(np.mean(((changes - design @ drift) / scale) ** 2))
        return -stats.norm.logpdf(changes, design @ drift, noise * scale).sum()

    best = optimize.minimize_scalar(profile, (1.0, 1.5))
    bend = (profile(best.x + 0.01) - 2 * best.fun + profile(best.x - 0.01)) / 0.01**2
    fit = jc.calibrate(jc.AitSahalia(initial=0.5, volatility=5.0, volatility_power=0.5), history)
    assert fit.converged
    assert fit.details["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert fit.parameters["volatility_power"].stderr == pytest.approx(bend**-0.5, rel=1e-3)
    assert fit.model.initial == history.rates[-1]
    assert np.mean(fit.errors**2) == pytest.approx(1, abs=1e-4)
    for name, figure in fit.parameters.items():
        assert_agree(figure, getattr(DIFFUSION, name), errors=3.5)


@pytest.mark.filterwarnings("ignore:The parameters break")
def test_a_fit_that_stops_short_says_so(history, monkeypatch):
    monkeypatch.setattr("jaxcred.models.short_rate.fitting._ROUNDS", 0)
    with pytest.warns(jc.FitWarning, match="has not reached"):
        fit = jc.calibrate(DIFFUSION, history)
    assert not fit.converged


@pytest.mark.slow
def test_jumps_regimes_and_a_delay_are_recovered_together(tmp_path):
    truth = jc.AitSahalia(
        initial=0.06,
        constant=-0.12,
        linear=-2.0,
        volatility=[0.1, 0.3],
        volatility_power=0.7,
        delay=0.1,
        jump_rate=8.0,
        jump_size=0.02,
        jump_volatility=0.08,
        generator=[[-3.0, 3.0], [6.0, -6.0]],
    )
    history, regimes = simulated(truth)
    wanted = Specification("ckls", delay=0.1, jumps=True, regimes=2)
    fit = jc.calibrate(wanted.starts(history)[0], history, free=wanted.free)
    assert fit.converged
    for name, figure in fit.parameters.items():
        assert_agree(figure, getattr(truth, name), errors=3.5)
        assert (figure.stderr < 0.5 * np.abs(getattr(truth, name))).all()
    assert (fit.details["regime_probabilities"].argmax(1) == regimes).mean() > 0.92
    assert stats.kstest(fit.errors, "norm").pvalue > 0.01
    np.testing.assert_allclose(fit.model.history, history.rates[-26:-1])
    jc.save(fit.model, tmp_path / "model.json")
    assert repr(jc.load(tmp_path / "model.json")) == repr(fit.model)


@pytest.mark.slow
def test_a_fit_to_a_yield_curve_recovers_the_drift():
    times, speed, level = np.array([0.5, 1.0, 2.0, 4.0]), 0.6, 0.05
    # With next to no noise, the zero rate is the mean of the drift's own solution.
    zero_rates = level + (0.02 - level) * -np.expm1(-speed * times) / (speed * times)
    start = jc.AitSahalia(
        initial=0.02, constant=-0.01, linear=-0.2, volatility=0.002, volatility_power=0.5
    )
    fit = jc.calibrate(
        start,
        jc.Curve(maturities=times, zero_rates=zero_rates),
        free=["constant", "linear"],
        method=jc.Truncated(paths=256, steps_per_year=100),
    )
    assert fit.converged
    assert np.abs(fit.errors).max() < 1e-5
    assert fit.model.linear == pytest.approx(-speed, rel=0.01)
    assert fit.model.constant == pytest.approx(-speed * level, rel=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda h: jc.calibrate(DIFFUSION, h, free=["initial"]), "last rate observed"),
        (lambda h: jc.fit_rates(h.rates), "Give a RateHistory"),
        (lambda h: jc.fit_rates(h, family="vasicek"), "family"),
        (lambda h: jc.fit_rates(h, regimes=1.5), "Give 1 to 6"),
        (lambda h: jc.fit_rates(h, regimes=2, per_regime="linear"), "Give a list"),
        (lambda h: jc.calibrate(DIFFUSION, h.rates), "cannot be fitted.*RateHistory"),
        (lambda h: jc.calibrate(DIFFUSION, dataclasses.replace(h, rates=h.rates[:9])), "longer"),
        (lambda h: jc.RateHistory(100 * h.rates, per_year=250), "decimals"),
        (
            lambda h: jc.fit_rates(jc.RateHistory([0.01, 0.0], per_year=250)),
            r"item 1 \(from 0\) is 0",
        ),
        (lambda h: jc.RateHistory([0.01, np.nan], per_year=250), "finite"),
        (
            lambda h: jc.RateHistory([0.1, 0.2], per_year=1, dates=["2001-01-01", "2000-01-01"]),
            "oldest first",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words, history):
    with pytest.raises(jc.InputError, match=words):
        call(history)


def test_a_likelihood_fit_warns_that_it_reads_no_method(history):
    with warnings.catch_warnings(), pytest.raises(jc.JaxcredWarning, match="method has no effect"):
        warnings.simplefilter("error")  # which also stops the fit
        jc.calibrate(DIFFUSION, history, method=jc.Truncated())
