import dataclasses

import numpy as np
import pytest
from checks import central_difference

import jaxcred as jc

MARKET = jc.Market(rate=0.03)
#: iTraxx Europe on 2007-01-31, from Hull's "Options, Futures, and Other Derivatives", Table 25.6.
COLUMNS = {
    "maturity": [5.0] * 6,
    "attachment_pct": [9, 0, 0, 3, 6, 12],
    "detachment_pct": [12, 100, 3, 6, 9, 22],
    "upfront_pct": [0, 0, 10.34, 0, 0, 0],
    "running_bp": [5.6, 23, 500, 41.59, 11.95, 2.0],
}
QUOTES = jc.read_quotes(COLUMNS)
MODEL = jc.BaseCorrelation(names=125, quotes=QUOTES)


def tranche(low, high, running=0.0):
    return jc.Tranche(maturity=5.0, attachment=low, detachment=high, running=running)


def test_the_correlations_are_hull_s_and_reprice_a_quote_under_two_flat_copulas():
    with pytest.warns(jc.JaxcredWarning, match="implies an arbitrage.*6-6.75%"):
        fit = jc.calibrate(jc.BaseCorrelation(names=125), QUOTES, MARKET)
    (smile,) = fit.details["smiles"]
    np.testing.assert_allclose(
        smile.base_correlation, [0.177, 0.284, 0.365, 0.432, 0.605], atol=4e-3
    )
    np.testing.assert_allclose(fit.errors, 0, atol=1e-10)

    # The flat hazard that puts the index at 23bp, with defaults at mid-period.
    survival = 1 - 0.0023 / 4 * np.exp(-0.03 / 8) / (
        0.6 - 0.0023 / 8 + 0.0023 / 4 * np.exp(-0.03 / 8)
    )
    values = []
    for strike, correlation in zip((0.03, 0.06), smile.base_correlation, strict=False):
        flat = jc.GaussianCopula(names=125, hazard=-4 * np.log(survival), correlation=correlation)
        values.append(strike * jc.price(flat, tranche(0.0, strike, 41.59e-4), MARKET).value)
    assert values[1] == pytest.approx(float(values[0]), abs=1e-9)


@pytest.mark.slow
def test_a_quoted_tranche_is_hedged_by_itself_and_an_off_market_one_matches_bumps():
    risk = jc.greeks(MODEL, tranche(0.03, 0.06, 41.59e-4), MARKET)
    assert risk.price.value == pytest.approx(0, abs=1e-8)
    annuity = risk.price.details["annuity"].value
    np.testing.assert_allclose(risk.model.quotes.quoted.value, np.eye(6)[3] * annuity, atol=1e-4)

    trade = tranche(0.02, 0.08, 0.01)
    risk, inputs = jc.greeks(MODEL, trade, MARKET), (MODEL, MARKET)
    bumps = [(lambda x: x[0].quotes.quoted, way) for way in np.eye(6)]
    bumps += [(lambda x: x[0].recovery, np.ones(())), (lambda x: x[1].rate, np.ones(()))]
    for where, way in bumps:
        slope = central_difference(
            lambda x: jc.greeks(x[0], trade, x[1]).price.value, inputs, where, 1e-7 * way
        )
        greek = (where((risk.model, risk.market)).value * way).sum()
        assert greek == pytest.approx(float(slope), rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_a_quote_that_no_correlation_fits_spoils_only_the_tranches_above_it():
    quotes = dataclasses.replace(QUOTES, quoted=QUOTES.quoted.at[4].set(0.05))
    with pytest.warns(jc.FitWarning, match="No correlation .* fits 5-year 6-9%"):
        fit = jc.calibrate(jc.BaseCorrelation(names=125), quotes, MARKET)
    assert fit.details["fitted"].tolist() == [False, True, True, True, False, False]
    assert fit.details["smiles"][0].detachment.tolist() == [0.03, 0.06]
    below = jc.greeks(fit.model, tranche(0.03, 0.06, 41.59e-4), MARKET)
    assert below.price.value == pytest.approx(0, abs=1e-8)
    with pytest.raises(jc.InputError, match="6-9% quote, and this tranche depends on it"):
        jc.greeks(fit.model, tranche(0.05, 0.07), MARKET)


def test_an_arbitrage_in_the_interpolation_is_flagged():
    def priced(correlations, low, high):
        model = jc.BaseCorrelation(
            names=125, hazard=0.005, detachment=[0.03, 0.07], base_correlation=correlations
        )
        return jc.price(model, tranche(low, high), MARKET)

    assert priced([0.3, 0.3], 0.04, 0.05).value > 0
    with pytest.warns(jc.JaxcredWarning, match="arbitrage: the tranche expects to lose -"):
        assert priced([0.1, 0.8], 0.06, 0.07).value < 0
    with pytest.warns(jc.JaxcredWarning, match="out of order"):
        priced([0.3, 0.35], 0.069, 0.07)


@pytest.mark.parametrize(
    ("rows", "words"),
    [([0, 2, 3, 4], "no index row"), ([0, 1, 2, 3], "detaches at 9%"), ([1], "no tranche")],
)
def test_quotes_that_cannot_be_solved_say_what_is_missing(rows, words):
    quotes = jc.read_quotes({name: np.take(column, rows) for name, column in COLUMNS.items()})
    with pytest.raises(jc.InputError, match=words):
        jc.calibrate(jc.BaseCorrelation(names=125), quotes, MARKET)
