"""A fitter says so when it is given an option that it does not read."""

import pytest
from itraxx import ROWS

import jaxcred as jc

MARKET = jc.Market(trade_date="2007-01-31", rate=0.03)
FIRM = jc.Obligor(initial=0.02, drift=0.01, reversion=0.5, volatility=0.1)
PARTIES = jc.JumpIntensities(names=FIRM, investor=FIRM, counterparty=FIRM, common_rate=0.5)
SPREADS = jc.read_spreads({"name": ["A"], "5Y": [100.0]})


@pytest.mark.parametrize(
    ("model", "data"), [(jc.LocalIntensity(), jc.read_quotes(ROWS)), (PARTIES, SPREADS)]
)
def test_a_method_that_is_not_read_warns(model, data):
    # The tests turn warnings into errors, so this one stops the fit before it starts.
    with pytest.raises(jc.JaxcredWarning, match="method has no effect"):
        jc.calibrate(model, data, MARKET, method=jc.Exact())


@pytest.mark.parametrize(
    ("model", "data"),
    [(jc.Hazard(), SPREADS), (jc.BaseCorrelation(names=125), jc.read_quotes(ROWS))],
)
def test_free_parameters_that_are_not_read_are_refused(model, data):
    with pytest.raises(jc.InputError, match="free: does not apply"):
        jc.calibrate(model, data, MARKET, free=["recovery"])
