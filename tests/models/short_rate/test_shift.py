"""The shift to a curve, the displacement, the delay's Greek, and the thesis's own estimators."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, central_difference, command, command_json
from scipy.stats import norm

import jaxcred as jc

#: Vasicek's model, far enough from zero never to reach it. Shifted, it is Hull and White's.
NORMAL = jc.AitSahalia(
    initial=0.2, constant=-0.15, linear=-0.5, volatility=0.02, volatility_power=0.0
)
SHIFTED = dataclasses.replace(NORMAL, shift_to_curve=True)
MARKET = jc.Market(curve=jc.Curve(maturities=[0.6, 2.0], zero_rates=[-0.008, -0.002]))
METHOD = jc.Truncated(paths=8192, steps_per_year=100)
CALL = jc.BarrierOption(maturity=1.0, strike=-0.003, barrier=0.5)


def hull_white_call(rates=(-0.008, -0.002), volatility=0.02):
    """Under the forward measure the last rate is normal, about the curve's forward rate."""
    forward = (2 * rates[1] - 0.6 * rates[0]) / 1.4
    spread = volatility * np.sqrt(-np.expm1(-1.0))
    d = (forward + 0.003) / spread
    return np.exp(-0.6 * rates[0] - 0.4 * forward) * spread * (d * norm.cdf(d) + norm.pdf(d))


@pytest.mark.slow
def test_a_shifted_normal_rate_has_hull_and_whites_price_and_greeks_to_the_curve():
    with pytest.warns(jc.JaxcredWarning, match="nothing keeps the rate"):
        risk = jc.greeks(SHIFTED, jc.Book([CALL, jc.Bond(maturity=0.6)]), MARKET, method=METHOD)
    option, bond = risk.price.details["trades"].value
    assert bond == pytest.approx(np.exp(0.008 * 0.6), abs=1e-12)
    assert_agree(jc.Result(option, risk.price.stderr), hull_white_call(), within=2e-5)
    rates = np.array([-0.008, -0.002])
    slopes = [
        (hull_white_call(rates + x) - hull_white_call(rates - x)) / 2e-6 for x in 1e-6 * np.eye(2)
    ]
    assert_agree(risk.market.curve.zero_rates, slopes + np.array([-0.6 * bond, 0]), within=2e-3)
    vega = (hull_white_call(volatility=0.020001) - hull_white_call(volatility=0.019999)) / 2e-6
    assert_agree(risk.model.volatility, vega, within=2e-3)
    assert abs(risk.model.constant.value) < 1e-9  # the shift absorbs it


@pytest.mark.slow
def test_greeks_of_a_barrier_to_the_curve_match_a_bump_and_a_new_shift():
    book = jc.Book([dataclasses.replace(CALL, barrier=0.02), jc.Bond(maturity=0.6, notional=1e-9)])

    def risk(market):
        with pytest.warns(jc.JaxcredWarning, match="nothing keeps the rate"):
            return jc.greeks(SHIFTED, book, market, method=METHOD)

    slopes, step = risk(MARKET).market.curve.zero_rates.value, np.array([0, 1e-7])
    bump = central_difference(
        lambda x: risk(x).price.value, MARKET, lambda x: x.curve.zero_rates, step
    )
    assert slopes[1] == pytest.approx(float(bump), rel=2e-3) and abs(slopes[1]) > 0.02


@pytest.mark.slow
def test_a_displaced_history_is_fitted_whole_and_priced_on_a_curve(tmp_path):
    random, levels = np.random.default_rng(0), [0.02]
    for _ in range(299):
        levels.append(
            levels[-1] + (0.02 - levels[-1]) / 12 + 0.02 * levels[-1] ** 0.5 * random.normal()
        )
    rates = np.array(levels) - 0.02
    np.savetxt(tmp_path / "rates.csv", rates)
    flags = ["--family", "cir", "--unit", "decimal", "--per-year", 12, "--out", tmp_path / "m.json"]
    assert "--displacement" in command("fit-rates", tmp_path / "rates.csv", *flags).stderr
    found = command_json("fit-rates", tmp_path / "rates.csv", *flags, "--displacement", 0.02)
    slope, _ = np.polyfit(levels[:-1], 12 * np.diff(levels), 1, w=np.array(levels[:-1]) ** -0.5)
    assert found["parameters"]["model.linear"]["value"] == pytest.approx(slope, rel=1e-4)
    assert found["reverts"] and rates.min() < -0.01

    def week(keys):
        job = f'{keys}file = "m.json"\n[product]\nkind = "bond"\nmaturity = "1W"\n'
        (tmp_path / "job.toml").write_text(job)
        return command_json("price", tmp_path / "job.toml", "--paths", 1024)["details"]["yield"]

    assert week("[model]\n")["value"] == pytest.approx(rates[-1], abs=3e-4)
    shifted = week("[market]\nrate = -0.004\n[model]\nshift_to_curve = true\n")
    assert shifted["value"] == pytest.approx(-0.004, abs=1e-10)


@pytest.mark.slow
def test_a_fit_that_does_not_revert_says_so_and_so_does_its_price():
    growth = 0.012 + 0.01 * np.random.default_rng(0).normal(size=300)
    history = jc.RateHistory(0.002 * np.exp(growth.cumsum()), per_year=12)
    with pytest.warns(jc.JaxcredWarning) as caught:
        fit = jc.fit_rates(history, family="brennan-schwartz")
    assert sum("fitted rate does not revert" in str(x.message) for x in caught) == 1
    assert fit.converged and not fit.details["reverts"]
    with pytest.warns(jc.JaxcredWarning) as caught:
        jc.price(fit.model, jc.Bond(maturity="1W"), method=jc.Truncated(paths=1024))
    assert any("does not revert" in str(x.message) for x in caught)


DELAYED = jc.AitSahalia(
    initial=0.05,
    inverse=0.0005,
    constant=-0.05,
    linear=-1.0,
    nonlinear=1.0,
    volatility=1.5,
    volatility_power=1.1,
    delay=0.71,
    history=0.2,
)
VANILLA = jc.BarrierOption(maturity=1.0, strike=0.05, barrier=1.0)


@pytest.mark.slow
def test_the_greek_to_the_delay_sees_a_flat_history_end():
    def risk(delay):
        method = jc.Truncated(paths=16_384, steps_per_year=50)
        return jc.greeks(dataclasses.replace(DELAYED, delay=delay), VANILLA, method=method)

    bump = (risk(0.8).price.value - risk(0.6).price.value) / 0.2
    assert bump == pytest.approx(0.0021, abs=3e-4)  # the bump has noise of its own
    for delay in (0.71, 0.7):  # inside a step, and at its end
        slope = risk(delay).model.delay
        assert_agree(slope, bump)
        assert slope.stderr < 0.2 * bump


def test_greeks_through_a_delayed_volatility_that_jumps_are_refused():
    model = dataclasses.replace(DELAYED, delay_volatility=lambda y: jnp.where(y > 0.06, 0.7, 0.5))
    with pytest.raises(jc.InputError, match="delay_volatility jumps"):
        jc.greeks(model, VANILLA)


@pytest.mark.slow
def test_the_thesiss_estimators_and_band_match_a_plain_simulation():
    model = jc.AitSahalia(
        initial=0.5, inverse=0.1, linear=0.5, nonlinear=1.0, volatility=0.5, volatility_power=1.25
    )
    reach, random = (8**0.5 / 1.6) ** 0.5, np.random.default_rng(0)  # growth·R² = h(1/8)
    rate, area, below = np.full(200_000, 0.5), 0.0, True
    for _ in range(8):
        inside, area = rate.clip(1 / reach, reach), area + np.abs(rate) / 8
        noise = 0.5 * rate.clip(0, reach) ** 1.25 * random.normal(size=len(rate)) / 8**0.5
        rate = rate + (0.1 / inside + 0.5 * inside - inside**2) / 8 + noise
        below &= rate < 0.7
    payoffs = np.stack([np.exp(-area), np.maximum(rate - 0.4, 0) * below])
    option = jc.BarrierOption(maturity=1.0, strike=0.4, barrier=0.7, discounted=False)
    book = jc.Book([jc.Bond(maturity=1.0), option])
    method = jc.Truncated(
        paths=32_768, steps_per_year=8, band="thesis", step_power=0.5, estimator="thesis"
    )
    with pytest.warns(jc.JaxcredWarning, match="truncated"):
        found = jc.price(model, book, method=method).details["trades"]
    assert_agree(found, jc.Result(payoffs.mean(1), payoffs.std(1) / len(rate) ** 0.5))
    with pytest.raises(jc.InputError, match="only on the grid"):
        jc.greeks(model, option, method=method)
