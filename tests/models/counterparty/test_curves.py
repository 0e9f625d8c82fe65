"""The model on market curves: exact fits, the levels that they imply, and negative intensities."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from checks import assert_agree
from scipy.optimize import linprog

import jaxcred as jc
from jaxcred.models.counterparty.market_curves.levels import Unknowns, levels_under
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.models.curves.hazard import HazardCurves

MARKET = jc.Market(rate=0.03)
SPREADS = jc.Spreads(
    names=["ALDER", "BEECH", "investor", "DEALER"],
    maturities=[0.6, 2.0],
    quoted=[[0.02, 0.04], [0.09, 0.07], [0.03, 0.04], [0.05, 0.08]],
    recovery=[0.4, 0.25, 0.4, 0.3],
)
FIRM = jc.Obligor(initial=0.02, drift=0.01, reversion=0.5, volatility=0.1, common_jump=0.03)
MODEL = jc.JumpIntensities(
    names=FIRM,
    investor=FIRM,
    counterparty=replace(FIRM, name="DEALER"),
    common_rate=0.3,
    spreads=SPREADS,
)
AT_PAR = jc.CDSPortfolio(maturity=2.0, running=[0.04, 0.07])
AVERAGED = jc.Averaged()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method averaged")
@pytest.mark.parametrize(
    "method", [AVERAGED, jc.LargePoolLimit(paths=4096), jc.Simulation()], ids=lambda m: m.kind
)
def test_every_method_reprices_the_names_and_the_parties(method):
    gift = replace(AT_PAR, running=[0.0, 0.0])
    # With no common jump, the parties are independent of the names, whose mean value is known.
    model = replace(MODEL, common_rate=0.0)
    if method is AVERAGED:  # it restarts the names, which is exact only if they stand still
        model = replace(model, names=replace(FIRM, drift=0.0, reversion=0.0, volatility=0.0))
    fit, time = jc.calibrate(jc.Hazard(), SPREADS, MARKET).details, np.arange(0.5, 4000) / 2000
    hazards = np.asarray(fit["hazards"])[:, (time > 0.6).astype(int)]
    alive = np.exp(-(hazards.cumsum(1) - hazards / 2) / 2000)
    losses = np.array([0.3, 0.375]) @ (hazards * alive)[:2] * np.exp(-0.03 * time) / 2000
    to_come = losses[::-1].cumsum()[::-1] - losses / 2
    expected = 0.7 * (hazards[3] * alive[2] * alive[3] * to_come).sum() / 2000
    assert_agree(
        jc.price(model, gift, MARKET, method=method).details["cva"], expected, 5e-3 * expected
    )

    # With jumps, free protection is still worth what the curves say, to 0.01bp of spread.
    today = jc.price(MODEL, gift, MARKET, method=method).details["portfolio_value"]
    assert_agree(today, losses.sum(), 2e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method averaged")
def test_contracts_at_their_quotes_are_worth_nothing_and_a_negative_shift_warns():
    assert (
        abs(jc.price(MODEL, AT_PAR, MARKET, method=AVERAGED).details["portfolio_value"].value)
        < 1e-8
    )
    jumpy = replace(MODEL, names=replace(FIRM, common_jump=0.3))
    with pytest.warns(jc.JaxcredWarning, match="negative, most of all those of ALDER, BEECH:"):
        jc.price(jumpy, AT_PAR, MARKET, method=AVERAGED)

    fit = jc.calibrate(jumpy, SPREADS, MARKET)
    assert np.abs(fit.errors).max() < 1e-10 and fit.details["lowest_intensity"].min() > -1e-8
    assert fit.model.names.common_jump[0] < 0.3 and fit.model.investor.common_jump == 0.03


@pytest.mark.inner
def test_the_levels_solve_their_linear_program():
    random, ends = np.random.default_rng(0), np.array([0.5, 1, 3, 5, 10])
    hazards = 0.01 * np.exp(random.normal(0, 0.5, (12, 5)).cumsum(1))
    reversion, zeros, yes = random.uniform(0.01, 1, 12), np.zeros(12), np.ones(12, bool)
    given = Intensity(zeros, zeros, reversion, zeros, zeros + 0.01, zeros, zeros, None)
    curves = HazardCurves(ends, hazards, 0 * hazards)
    found = jax.jit(levels_under)(given, Unknowns(yes, yes, yes), 0.2, curves)
    time = np.r_[0, ends[:-1], ends[:-1] + 1e-12, 10.26]
    for row, speed in enumerate(reversion):
        shapes = np.stack([np.exp(-speed * time), -np.expm1(-speed * time) / speed], 1)
        room = (
            hazards[row, np.searchsorted(ends[:-1], time)]
            - 0.2 * found.common_jump[row] * shapes[:, 1]
        )
        area = [shapes[-1, 1], (10.26 - shapes[-1, 1]) / speed]
        best = linprog(-np.array(area), shapes, 1e4 * room + 1e-9).x / 1e4
        np.testing.assert_allclose([found.initial[row], found.drift[row]], best, atol=1e-9)


def test_recoveries_come_with_the_spreads_and_are_saved(tmp_path):
    jc.save(MODEL, tmp_path / "model.json")
    model = jc.load(tmp_path / "model.json")
    assert model.names.recovery.tolist() == [0.4, 0.25] and model.counterparty.recovery == 0.3
    other = replace(MODEL, spreads=replace(SPREADS, recovery=[0.1, 0.2, 0.3, 0.5]))
    assert other.names.recovery.tolist() == [0.1, 0.2] and other.investor.recovery == 0.3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"counterparty": replace(FIRM, name="DEALR")}, "counterparty.name: is 'DEALR'"),
        ({"investor": replace(FIRM, name="DEALER")}, "is the investor's too"),
        ({"counterparty": replace(FIRM, drift=None)}, "counterparty.drift: is missing.*its name"),
        ({"spreads": None}, "counterparty.name: needs the model's spreads"),
        ({"names": replace(FIRM, count=3)}, "has 2 entries, but count gives 3"),
        ({"investor": replace(FIRM, jump_shape=2.0)}, "Give both parties the same"),
    ],
)
def test_bad_input_names_its_cause(change, words):
    with pytest.raises(jc.InputError, match=words):
        replace(MODEL, **change)
