"""The steady fit: exact tranches, a basis for the index, and hedges that a desk would trade."""

import dataclasses

import jax
import numpy as np
import pytest
from checks import assert_agree, bumped, central_difference
from itraxx import ROWS_2025

import jaxcred as jc
from jaxcred.models.loss.calibration import conflicts
from jaxcred.models.loss.calibration.stages import _solve_segments

MARKET, QUOTES = jc.Market(trade_date="2025-03-28", rate=0.02417), jc.read_quotes(ROWS_2025)
STEADY = jc.LocalIntensity(basis=True)
FORWARD = jc.ForwardTranche(
    start="1Y", maturity="5Y", attachment=0.03, detachment=0.06, running=0.02
)
#: A small seasoned pool whose recovery falls, with an index curve and a conventional spread.
SEASONED = jc.LocalIntensity(names=25, recovery=0.3, tail_recovery=0.1, loss=0.06, basis=True)
SEASONED_QUOTES = jc.Quotes(
    maturity=["6M", "2Y", "2Y", "2Y"],
    attachment=[0, 0, 0, 0.15],
    detachment=[1, 1, 0.15, 0.25],
    quoted=[0.02, 0.03, 0.41, 0.0],
    is_upfront=[False, False, True, True],
    is_conventional=[False, True, False, False],
    coupon=[0, 0.05, 0.0, 0.03],
    index_factor=0.92,
)


@pytest.fixture(scope="module")
def fit():
    return jc.calibrate(STEADY, QUOTES, MARKET)


def expected_defaults(fit):
    times = np.array([0] + [(date - MARKET.trade_date).days / 365 for date in fit.details["dates"]])
    laws = np.asarray(fit.details["default_count"])
    return times, np.append(0, laws @ np.arange(laws.shape[1]))


def test_the_tranches_are_exact_and_the_rate_of_defaults_is_flat_or_as_stated(fit):
    assert fit.converged and np.abs(fit.errors).max() < 1e-8
    assert "assumed flat" in fit.details["timing"]
    rising = jc.calibrate(dataclasses.replace(STEADY, slope=1.0), QUOTES, MARKET)
    for one, power in ((fit, 1), (rising, 2)):
        times, defaults = expected_defaults(one)
        hazard = -np.log1p(-defaults / 125)
        np.testing.assert_allclose(hazard / hazard[-1], (times / times[-1]) ** power, atol=1e-4)


def test_the_loss_law_has_no_hole(fit):
    fifths = np.asarray(fit.details["default_count"])[-1, 1:].reshape(5, 25).sum(1)
    assert fifths[1:].min() > 0.1 * fifths[1:].sum()


@pytest.mark.slow
def test_an_index_carries_the_basis_and_the_whole_pool_as_a_tranche_does_not(fit):
    index = jc.greeks(fit.model, jc.Index(maturity="5Y", running=0.0058, notional=3.0), MARKET)
    assert index.price.value == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(index.hedge.value, [3, 0, 0, 0, 0], atol=1e-5)
    assert index.hedge.details["hedged_jump_to_default"].value == pytest.approx(0, abs=1e-7)
    pool = jc.price(fit.model, jc.Tranche(maturity="5Y", attachment=0, detachment=1), MARKET)
    basis = 0.0058 - pool.details["par_spread"].value
    assert 1e-4 < basis < 2e-4 and fit.details["basis"] == pytest.approx([float(basis)], abs=1e-9)


@pytest.mark.slow
def test_the_hedge_is_small_and_matches_a_bump_and_a_new_fit(fit):
    def value(model):
        return jc.greeks(
            jc.calibrate(model, model.quotes, MARKET).model, FORWARD, MARKET
        ).price.value

    risk = jc.greeks(fit.model, FORWARD, MARKET)
    assert np.abs(risk.hedge.value).max() < 1
    assert (
        abs(1e-4 * risk.model.quotes.quoted.value[0])
        < 0.01 * risk.price.details["protection_leg"].value
    )
    for row in range(5):
        slope = central_difference(
            value, fit.model, lambda m: m.quotes.quoted, 1e-6 * np.eye(5)[row]
        )
        strikes = {"attachment": QUOTES.attachment[row], "detachment": QUOTES.detachment[row]}
        annuity = jc.price(fit.model, jc.Tranche(maturity="5Y", **strikes), MARKET).details[
            "annuity"
        ]
        per_unit = 1.0 if QUOTES.is_upfront[row] else annuity.value
        assert risk.hedge.value[row] == pytest.approx(float(slope / per_unit), abs=1e-4)
    for where in (lambda m: m.slope, lambda m: m.recovery):
        slope = central_difference(value, fit.model, where, 1e-4)
        assert where(risk.model).value == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.slow
def test_the_particles_hedge_matches_a_bump_and_a_new_fit_on_the_lattice(fit):
    model = jc.SLI(fit.model, jc.LogOU(reversion=1.0, volatility=0.5, jump=1.0))
    found = jc.greeks(model, FORWARD, MARKET, method=jc.Particles(paths=50_000), key=1)

    def on_lattice(model):
        lattice = jc.Lattice(steps_per_year=12, nodes=24)
        return jc.price(model, FORWARD, MARKET, method=lattice).value

    added = on_lattice(model) - jc.price(fit.model, FORWARD, MARKET).value
    assert added > 20 * found.price.stderr
    assert_agree(found.price, on_lattice(model), within=0.1 * added)
    for row in (2, 3):
        step = 1e-6 * np.eye(5)[row]
        slope = central_difference(on_lattice, model, lambda m: m.local.quotes.quoted, step)
        greek = jax.tree.map(lambda x, row=row: x[row], found.model.local.quotes.quoted)
        assert_agree(greek, slope, within=0.02 * abs(slope))
        assert greek.stderr < 0.01 * abs(slope)
    assert found.hedge.value[2] == found.model.local.quotes.quoted.value[2]
    assert found.hedge.stderr[2] == pytest.approx(found.model.local.quotes.quoted.stderr[2])


@pytest.mark.slow
def test_a_wrong_sign_is_named_and_left_out_and_the_rest_are_fitted():
    quotes = bumped(QUOTES, lambda x: x.quoted, -2 * 0.04531 * np.eye(5)[2])
    with pytest.warns(jc.FitWarning, match=r"lies in 5Y 3-6%, which the fit leaves out"):
        poor = jc.calibrate(STEADY, quotes, MARKET)
    assert poor.details["left_out"] == ["5Y 3-6%"] and poor.details["arbitrage_free"] is False
    assert np.abs(np.delete(poor.errors, 2)).max() < 1e-8
    assert poor.errors[2] == pytest.approx(2 * 0.04531, abs=0.02)


@pytest.mark.slow
def test_a_search_for_conflicts_that_runs_out_of_time_means_unknown(monkeypatch):
    monkeypatch.setattr(conflicts, "_SECONDS", 0)
    quotes = bumped(QUOTES, lambda x: x.quoted, -2 * 0.04531 * np.eye(5)[2])
    with (
        pytest.warns(jc.JaxcredWarning, match="has a basis of"),
        pytest.warns(jc.FitWarning, match="whether there is one is unknown"),
    ):
        assert jc.calibrate(STEADY, quotes, MARKET).details["arbitrage_free"] is None


@pytest.mark.slow
@pytest.mark.study
def test_a_seasoned_index_reprices_its_curve_its_conventional_spread_and_a_zero_upfront(tmp_path):
    fit = jc.calibrate(SEASONED, SEASONED_QUOTES, MARKET)
    assert fit.converged and "index curve" in fit.details["timing"]
    standard = jc.price(
        jc.Hazard(quoted_spread=0.03, recovery=0.3), jc.CDS(maturity="2Y", running=0.05), MARKET
    )
    book = jc.Book(
        [
            jc.Index(maturity="6M", running=0.02),
            jc.Index(maturity="2Y", running=0.05, upfront=standard.details["upfront"].value),
            jc.Tranche(maturity="2Y", attachment=0, detachment=0.15, upfront=0.41),
            jc.Tranche(maturity="2Y", attachment=0.15, detachment=0.25, running=0.03),
        ]
    )
    jc.save(fit.model, tmp_path / "model.json")
    risk = jc.greeks(jc.load(tmp_path / "model.json"), book, MARKET)
    np.testing.assert_allclose(risk.price.details["trades"].value, 0, atol=1e-9)
    np.testing.assert_allclose(risk.hedge.value, 1, atol=1e-5)
    assert risk.hedge.details["hedged_jump_to_default"].value == pytest.approx(0, abs=1e-6)
    # The hazard after the short quote is what the credit triangle leaves for it.
    times, defaults = expected_defaults(fit)
    hazards = -np.diff(np.log1p(-defaults / 23)) / np.diff(times)
    later = (0.03 * times[-1] - 0.02 * times[3]) / (times[-1] - times[3])
    assert hazards[-1] / hazards[0] == pytest.approx(later / 0.02, rel=0.02)


@pytest.mark.slow
def test_the_names_spreads_give_the_timing():
    spreads = jc.Spreads(
        names=["A", "B"], maturities=["1Y", "5Y"], quoted=[[0.001, 0.004], [0.003, 0.008]]
    )
    fit = jc.calibrate(dataclasses.replace(STEADY, spreads=spreads), QUOTES, MARKET)
    survival = jc.calibrate(jc.Hazard(), spreads, MARKET).details["survival"].mean(0)
    hazard = -np.log1p(-expected_defaults(fit)[1] / 125)
    assert hazard[5] / hazard[-1] == pytest.approx(np.log(survival[0]) / np.log(survival[1]), 1e-2)
    assert fit.converged and "2 names" in fit.details["timing"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"slope": 0.5}, r"slope: .*--basis"),
        ({"basis": True, "rate": 1.0}, "basis: applies only to a fit"),
        ({"defaults": 2, "loss": 0.05}, r"loss: .* at most 1\.6%"),
        ({"names": 10, "defaults": 10}, "leaves none"),
        ({"names": 25, "defaults": 3, "quotes": SEASONED_QUOTES}, "the quotes say 2"),
        ({"names": 30, "quotes": SEASONED_QUOTES}, "index_factor: .* 2.40 defaults"),
    ],
)
def test_bad_input_names_its_cause(keys, words):
    with pytest.raises(jc.InputError, match=words):
        jc.LocalIntensity(**keys)


@pytest.mark.inner
@pytest.mark.parametrize(
    ("left_out", "expected"),
    [
        ([0, 1, 1], [2, 2, 2]),
        ([1, 0, 1], [3, 3, 3]),
        ([0, 1, 0], [2, 5, 5]),
        ([1, 1, 1], [0, 0, 0]),
    ],
)
def test_a_segment_whose_quote_is_left_out_takes_a_neighbours_basis(left_out, expected):
    found = _solve_segments(np.eye(3), np.array([2.0, 3.0, 5.0]), np.array(left_out))
    np.testing.assert_allclose(found, expected)
