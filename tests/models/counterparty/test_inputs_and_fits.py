"""Paths, fits to spreads, job files and bad input."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from checks import assert_agree

import jaxcred as jc
from jaxcred.engine.routes import profile_model
from jaxcred.io.jobs import read_job
from jaxcred.models.counterparty.dynamics import affine, scheme
from jaxcred.reports.families import report_of

MARKET = jc.Market(rate=0.03)
# Twice the drift is well under the squared volatility, so the intensity keeps touching 0.
FIRM = jc.Obligor(
    initial=0.02, drift=0.01, reversion=0.5, volatility=0.4, common_jump=0.1, own_jump=0.05,
    own_rate=0.4,
)  # fmt: skip
MODEL = jc.JumpIntensities(names=FIRM, investor=FIRM, counterparty=FIRM, common_rate=0.3)
TRADE = jc.CDSPortfolio(maturity=3.0, running=0.02)


def mean_of(samples):
    return jc.Result(samples.mean(0), samples.std(0) / len(samples) ** 0.5)


@pytest.mark.slow
def test_paths_stay_non_negative_and_have_the_exact_moments():
    model = replace(MODEL, names=replace(FIRM, count=2), jump_correlation=0.5)
    found = jc.simulate(model, [2.0, 0.0], method=jc.Simulation(paths=32_768))
    paths = {name: np.asarray(x)[:, 0] for name, x in found.items()}
    assert (found["intensity"][:, 1] == 0.02).all()
    assert paths["intensity"].min() == 0
    assert_agree(mean_of(paths["common_jumps"]), 0.6)

    level = (0.01 + 0.3 * 0.1 + 0.4 * 0.05) / 0.5
    mean = level + (0.02 - level) * np.exp(-1)
    assert_agree(mean_of(paths["intensity"]), mean)
    # Jumps come together, so E[Y·Y'] is 1 between names and 1 + correlation between the parties.
    together = 0.3 * 0.1**2 * (1 - np.exp(-2))
    assert_agree(mean_of((paths["intensity"] - mean).prod(1)), together)
    both = (paths["investor_intensity"] - mean) * (paths["counterparty_intensity"] - mean)
    assert_agree(mean_of(both), 1.5 * together)
    survival = np.exp(affine.log_survival(FIRM.intensity(), 2.0, 0.3))
    for name in ("defaulted", "counterparty_defaulted"):
        assert_agree(mean_of(paths[name]), 1 - survival)


@pytest.mark.slow
def test_gamma_and_asymmetric_jumps_are_drawn_as_the_closed_forms_have_them():
    party = replace(FIRM, common_jump=1.5, own_rate=0.0)
    names = replace(FIRM, count=2, common_jump=1.0, own_jump=1.0, jump_shape=0.3)
    model = replace(
        MODEL, names=names, investor=party, counterparty=replace(party, common_jump=0.3),
        common_rate=1.0, jump_correlation=0.4, jump_asymmetry=0.9,
    )  # fmt: skip
    paths = jc.simulate(model, [1.0], method=jc.Simulation(paths=65_536, steps_per_year=12))
    survival = np.exp(jax.jit(affine.log_survival)(names.intensity(), 1.0, 1.0))
    assert_agree(mean_of(paths["defaulted"][:, 0]), 1 - survival, 2e-3)
    # The third moments of the Marshall-Olkin law tell the two parties apart.
    sizes, _ = scheme._party_sizes(model, np.random.default_rng(0).random((4, 10**6)), 0.0)
    first, second = 0.6 * 0.95, 0.6 * 0.05  # γ_A and γ_B, when γ₀ is 1
    gaps = sizes[:, 0] / (first + 0.4) - sizes[:, 1] / (second + 0.4)
    np.testing.assert_allclose(
        [(gaps < -1e-6).mean(), (gaps > 1e-6).mean()], [first, second], atol=2e-3
    )
    np.testing.assert_allclose(sizes.mean(0), 1, atol=5e-3)


def par_spreads(initial, drift, recovery, maturities):
    """With a reversion of 0.5 and jumps of 0.01, by sums over a fine grid."""
    time = np.linspace(0, 10, 40_001)
    rate = (0.25 + 2 * 0.1**2) ** 0.5
    loading = 2 * np.expm1(rate * time) / (2 * rate + (0.5 + rate) * np.expm1(rate * time))
    rise = (drift + 0.3 * 0.01 / (1 + 0.01 * loading)) * loading
    alive = np.exp(-initial * loading - (rise.cumsum() - rise / 2) * time[1])
    middle = time[1:] - time[1] / 2
    defaults = -np.diff(alive) * np.exp(-0.03 * middle)
    coupons = np.where(np.arange(1, 40_001) % 1000 == 0, 0.25 * np.exp(-0.03 * time[1:]), 0)
    annuity = (coupons * alive[1:] + defaults * (middle % 0.25)).cumsum()
    return ((1 - recovery) * defaults.cumsum() / annuity)[4000 * np.array(maturities) - 1]


CALM = jc.Obligor(initial=0.01, drift=0.01, reversion=0.5, volatility=0.1, common_jump=0.01)
START = jc.JumpIntensities(names=CALM, investor=CALM, counterparty=CALM, common_rate=0.3)
YEARS = [5, 1, 10]


def test_a_fit_recovers_each_row_with_its_own_recovery(tmp_path):
    truth = np.array([[0.005, 0.002, 0.4], [0.3, 0.02, 0.25]])
    quoted = np.array([par_spreads(*row, YEARS) for row in truth])
    quoted[0, 2] = np.nan
    spreads = jc.Spreads(names=["a", "b"], maturities=YEARS, quoted=quoted, recovery=truth[:, 2])
    fit = jc.calibrate(START, spreads, MARKET)
    names = fit.model.names
    np.testing.assert_allclose([names.initial, names.drift, names.recovery], truth.T, rtol=1e-5)
    assert np.abs(fit.errors).max() < 1e-7
    jc.save(fit.model, tmp_path / "model.json")
    assert (jc.load(tmp_path / "model.json").names.drift == names.drift).all()


@pytest.mark.slow
def test_one_row_fits_the_party_that_is_freed_and_a_miss_is_flagged():
    free = ["counterparty.initial", "counterparty.drift"]

    def fit(quoted):
        spreads = jc.Spreads(names=["Bank"], maturities=YEARS, quoted=[quoted])
        return jc.calibrate(START, spreads, MARKET, free=free)

    model = fit(par_spreads(0.03, 0.02, 0.4, YEARS)).model
    assert model.counterparty.initial == pytest.approx(0.03, rel=1e-5)
    assert model.names.initial == model.investor.initial == 0.01
    with pytest.warns(jc.FitWarning, match="misses Bank at 5"):
        assert not fit([0.03, 0.01, 0.01]).converged
    with pytest.warns(jc.JaxcredWarning, match="fewer spreads than free"):
        assert fit([0.02, np.nan, np.nan]).converged


@pytest.mark.slow
def test_freeing_more_parameters_never_fits_worse():
    # The jumps alone give more than the short spread, which drives `initial` to the edge.
    start = replace(START, names=replace(CALM, common_jump=0.02))
    spreads = jc.Spreads(names=["a"], maturities=YEARS, quoted=[[0.004, 0.001, 0.008]])
    misses = []
    for free in (["initial", "drift"], ["reversion", "initial", "drift"]):
        with pytest.warns(jc.FitWarning, match="best fit found"):
            fit = jc.calibrate(start, spreads, MARKET, free=[f"names.{x}" for x in free])
        misses.append((fit.errors**2).sum())
    assert misses[1] < misses[0]


def test_a_job_takes_lists_and_its_report_draws_the_profiles(tmp_path):
    from matplotlib.figure import Figure

    firm = "drift = 0.01\nreversion = 0.5\nvolatility = 0.1\ninitial = "
    (tmp_path / "job.toml").write_text(
        f'[model]\nkind = "jump-intensities"\ncommon_rate = 0.1\n'
        f"[model.names]\n{firm}[0.01, 0.02]\n"
        f"elasticity = 0.5\n[model.investor]\n{firm}0.01\n[model.counterparty]\n{firm}0.01\n"
        '[product]\nkind = "cds-portfolio"\nmaturity = 0.5\nrunning_bp = [100, 50]\n'
        'side = ["buy", "sell"]\n'
    )
    job, family = read_job(tmp_path / "job.toml"), report_of("jump-intensities")
    assert isinstance(job.method, jc.LargePoolLimit)
    assert job.model.names.elasticity is None
    np.testing.assert_allclose(job.product.sold() * job.product.running, [-0.01, 0.005])

    profile = jc.Result(np.array([0.1, 0.2]), np.zeros(2))
    names = ("exposure_times", "positive_exposure", "negative_exposure")
    result = jc.Result(0.0, 0.0, dict.fromkeys(names, profile))
    answers = family.answers(job, result, None)
    assert answers.units.startswith("Per name") and answers.sheets[0].rows[1][:2] == [
        "0.200y",
        "0.2",
    ]
    (chart,) = family.charts(
        job, result, profile_model(job.model, job.product, job.market, job.method, job.seed)
    )
    chart.draw(axes := Figure().subplots())
    assert [list(line.get_ydata()) for line in axes.lines[:2]] == [[0.1, 0.2], [-0.1, -0.2]]


def price_with(trade=TRADE, method=None, **names):
    return jc.price(replace(MODEL, names=replace(FIRM, **names)), trade, MARKET, method=method)


def fit_with(labels, free, model=START):
    spreads = jc.Spreads(names=labels, maturities=[5], quoted=[[0.01]] * len(labels))
    return jc.calibrate(model, spreads, MARKET, free=free)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: price_with(initial=[0.1, 0.2], drift=[0.1] * 3), "drift: has 3 entries, but init"),
        (lambda: price_with(count=5, recovery=[0.4, 0.3]), "recovery: has 2 entries, but count"),
        (lambda: price_with(replace(TRADE, side=["buy"] * 2), count=3), "side: has 2 entries"),
        (lambda: replace(TRADE, running=[0.01], side=["buy"] * 2), "side: has 2 entries"),
        (lambda: replace(TRADE, side=["buy", "sel"]), "item 1 .* Did you mean 'sell'"),
        (lambda: replace(TRADE, running=200), "running: is 200"),
        (lambda: replace(TRADE, threshold=-1), "threshold: is -1"),
        (lambda: replace(MODEL, common_rate=-0.1), "common_rate: is -0.1"),
        (lambda: replace(MODEL, investor=replace(FIRM, drift=[0.1] * 2)), "investor.drift: Give"),
        (lambda: price_with(own_jump=[0.1, -0.1]), "own_jump: item 1"),
        (lambda: price_with(recovery=40), "0.4 is 40%"),
        (lambda: price_with(elasticity=0.4), "elasticity: is 0.4"),
        (lambda: price_with(elasticity=1.1), "elasticity: is 1.1"),
        (lambda: price_with(elasticity=0.7), "not affine.* Use simulation"),
        (lambda: price_with(method=jc.Simulation()), "count: is missing"),
        (lambda: price_with(method=jc.Simulation(steps_per_year=10**5), count=2), "The limits"),
        (lambda: jc.simulate(MODEL, [1.0], method=jc.LargePoolLimit()), "Use jaxcred.Simulation"),
        (lambda: fit_with(["a"], ["common_rate"]), "shared by all"),
        (lambda: fit_with(["a"], ["names.drfit"]), "Did you mean 'names.drift'"),
        (lambda: fit_with(["a"], ["names.own_rate"]), "names.own_rate: starts at the edge"),
        (lambda: fit_with(["a", "b"], ["investor.drift"]), "Label its row 'investor'"),
        (lambda: fit_with(["a", "Investor"], ["investor.drift"]), "'a' would go unused"),
        (
            lambda: fit_with(["a", "b"], None, replace(START, names=replace(CALM, count=3))),
            "spreads: has 2 entries, but names.count gives 3",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
