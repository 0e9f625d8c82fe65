"""The three methods, against each other and against references worked out here.

Nearly every test prices the same shapes, a mixed pool of four names, so that it compiles once.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, central_difference, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid, quad

import jaxcred as jc
from jaxcred.models.counterparty.dynamics import cev

pytestmark = pytest.mark.filterwarnings("ignore:The method averaged", "ignore:A pool of 4 names")

replace = dataclasses.replace
MARKET = jc.Market(rate=0.03)
DYNAMICS = ("drift", "reversion", "volatility", "common_jump", "own_jump", "own_rate")
MODEL = jc.JumpIntensities(
    names=jc.Obligor(
        initial=[0.02, 0.05, 0.1, 0.03],
        drift=0.02,
        reversion=0.5,
        volatility=[0.3, 0.2, 0.4, 0.3],
        common_jump=0.1,
        own_jump=0.1,
        own_rate=0.3,
        recovery=[0.4, 0.3, 0.5, 0.4],
    ),
    investor=jc.Obligor(
        initial=0.1, drift=0.1, reversion=0.6, volatility=0.3, common_jump=0.5, own_jump=0.2,
        own_rate=0.4,
    ),
    counterparty=jc.Obligor(
        initial=0.2, drift=0.3, reversion=0.4, volatility=0.5, common_jump=0.6, own_jump=0.3,
        own_rate=0.3, recovery=0.3,
    ),
    common_rate=0.6,
    jump_correlation=0.4,
)  # fmt: skip
TRADE = jc.CDSPortfolio(
    maturity=1.5,
    running=[0.06, 0.08, 0.09, 0.05],
    side=["sell", "sell", "buy", "sell"],
    threshold=10.0,
)
#: Free protection is always an asset. Netting then changes nothing, in a pool of any size.
GIFT = replace(TRADE, running=[0.0] * 4, side=["buy"] * 4)
AVERAGED, LIMIT = jc.Averaged(), jc.LargePoolLimit(paths=4096)
SIMULATION = jc.Simulation(paths=16_384, steps_per_year=12)
METHODS = pytest.mark.parametrize("method", [AVERAGED, LIMIT, SIMULATION], ids=lambda m: m.kind)


def changed(model, role, **values):
    """The model with new values, in the old shapes."""
    old = getattr(model, role)
    new = {key: np.broadcast_to(x, getattr(old, key).shape) for key, x in values.items()}
    return replace(model, **{role: replace(old, **new)})


def named(tree):
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, jc.Result))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def slopes_of(model, trade, method):
    risk = jc.greeks(model, trade, MARKET, method=method)
    return named((risk.model, risk.market)) | {"price": risk.price}


def differences(model, trade, method, share, only=""):
    """Central differences to every parameter, each moved by a `share` of itself."""
    inputs = (model, MARKET)
    for index, (name, leaf) in enumerate(named(inputs).items()):
        if only in name:
            yield name, leaf / leaf.max(), central_difference(
                lambda x: jc.price(x[0], trade, x[1], method=method).value,
                inputs,
                lambda x, index=index: jax.tree.leaves(x)[index],
                share * leaf,
            )  # fmt: skip


STILL = changed(MODEL, "names", **dict.fromkeys(DYNAMICS, 0.0))


def still_value(time):
    """Each contract of TRADE at constant intensities, if its name is alive."""
    hazard, loss = np.asarray(MODEL.names.initial), 1 - np.asarray(MODEL.names.recovery)
    decay, annuity = hazard + 0.03, 0.0
    for end in np.arange(0.25, 1.6, 0.25):
        if end > time:
            start = max(end - 0.25, time)
            first, last = np.exp(-decay * (start - time)), np.exp(-decay * (end - time))
            accrued = (start - end + 0.25 + 1 / decay) * first - (0.25 + 1 / decay) * last
            annuity += 0.25 * last + hazard / decay * accrued
    protection = loss * hazard / decay * (1 - np.exp(-decay * (1.5 - time)))
    return np.array([1, 1, -1, 1]) * (np.asarray(TRADE.running) * annuity - protection)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [10.0, 0.02])
@METHODS
def test_constant_intensities_give_the_integral_of_a_known_exposure(method, threshold):
    model = STILL
    for party in ("investor", "counterparty"):
        model = changed(model, party, **dict.fromkeys(DYNAMICS, 0.0))
    hazards = np.asarray(MODEL.names.initial)
    states = (np.arange(16)[:, None] >> np.arange(4)) & 1

    def loss_rate(time, sign):
        alive, values = np.exp(-hazards * time), sign * still_value(time)
        if method is SIMULATION:
            chances = np.where(states, alive, 1 - alive).prod(1)
            return np.exp(-0.33 * time) * chances @ np.clip(states @ values / 4, 0, threshold)
        return np.exp(-0.33 * time) * np.clip(alive @ values / 4, 0, threshold)

    result = jc.price(model, replace(TRADE, threshold=threshold), MARKET, method=method)
    for name, sign, scale in (("cva", 1, 0.7 * 0.2), ("dva", -1, 0.6 * 0.1)):
        periods = np.arange(0, 1.5, 0.25)
        expected = scale * sum(quad(loss_rate, t, t + 0.25, (sign,))[0] for t in periods)
        within = (2e-3 if method is SIMULATION else 1e-7) * expected
        assert_agree(result.details[name], expected, within)
    assert_agree(result.details["portfolio_value"], still_value(0.0).mean(), 1e-6)
    if method is SIMULATION:  # the best case, in which all survive, has a chance of over 5%
        best = [min(still_value(t).mean(), threshold) for t in (0.125, 0.375)]
        np.testing.assert_allclose(result.details["potential_exposure"].value[:2], best, rtol=1e-5)


def test_the_formula_and_the_limit_agree_for_constant_names_with_random_parties():
    limit, formula = (jc.price(STILL, TRADE, MARKET, method=m) for m in (LIMIT, AVERAGED))
    for name in ("cva", "positive_exposure"):
        assert_agree(limit.details[name], formula.details[name], 1e-9)


@pytest.mark.parametrize("jump_sizes", ["independent", "shared"])
def test_the_formula_is_theorem_5_3_where_the_exposure_changes_sign(jump_sizes):
    time = np.linspace(0, 3, 6001)
    rate = np.hypot(0.5, 2**0.5 * 0.3)
    loading = 2 * np.expm1(rate * time) / (2 * rate + (0.5 + rate) * np.expm1(rate * time))
    integral = cumulative_trapezoid(loading, time, initial=0)
    rises = [0.05 * 1.0, 0.05 * 0.2] if jump_sizes == "independent" else [0.05 * 1.2]
    pool = np.exp(-0.01 * loading - 0.01 * integral) / np.prod([1 + r * integral for r in rises], 0)
    worth = np.exp(-0.03 * time) * pool
    exposure = (0.4 * (worth - 1) + 0.032 * cumulative_trapezoid(worth, time, initial=0))[::-1]
    weight = worth * 0.6 * 0.2 * np.exp(-0.4 * time)

    names = jc.Obligor(
        initial=0.01, drift=0.01, reversion=0.5, volatility=0.3, common_jump=0.05, own_jump=0.05,
        own_rate=0.2, recovery=0.6,
    )  # fmt: skip
    party = jc.Obligor(initial=0.2, drift=0, reversion=0, volatility=0)
    model = jc.JumpIntensities(names=names, investor=party, counterparty=party, common_rate=1.0)
    trade = jc.CDSPortfolio(maturity=3.0, running=0.02, side="sell", premium="continuous")
    with pytest.warns(jc.JaxcredWarning, match="averages the common jumps away"):
        result = jc.price(model, trade, MARKET, method=jc.Averaged(jump_sizes=jump_sizes))
    for name, sign in (("cva", 1), ("dva", -1)):
        expected = np.trapezoid(np.maximum(sign * exposure, 0) * weight, time)
        assert expected > 1e-5
        assert result.details[name].value == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@METHODS
def test_swapping_the_parties_and_the_sides_swaps_cva_and_dva(method):
    mirror = replace(MODEL, investor=MODEL.counterparty, counterparty=MODEL.investor)
    other_side = replace(TRADE, side=["buy", "buy", "sell", "buy"])
    ours = jc.price(MODEL, TRADE, MARKET, method=method).details
    theirs = jc.price(mirror, other_side, MARKET, method=method).details
    for one, other in (("cva", "dva"), ("dva", "cva"), ("positive_exposure", "negative_exposure")):
        assert_agree(ours[one], theirs[other], 1e-14)
    assert abs(ours["cva"].value - theirs["cva"].value) > 0.05 * ours["cva"].value


@pytest.mark.slow
@pytest.mark.parametrize("method", [AVERAGED, LIMIT], ids=lambda m: m.kind)
def test_every_greek_of_the_smooth_methods_is_a_central_difference(method):
    trade = replace(TRADE, threshold=0.01)
    slopes = slopes_of(MODEL, trade, method)
    for name, direction, expected in differences(MODEL, trade, method, 1e-6):
        found = (slopes[name].value * direction).sum()
        assert found == pytest.approx(float(expected), rel=1e-5, abs=1e-10), name


EDGES = replace(
    changed(
        changed(MODEL, "names", drift=0, own_rate=0, initial=[0, 0.05, 0, 0.03]),
        "counterparty",
        own_rate=0,
        volatility=0,
    ),
    common_rate=0.0,
    jump_correlation=0.0,
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, EDGES], ids=["inside", "edges"])
def test_simulated_greeks_are_those_of_the_limit_where_netting_has_no_effect(model):
    simulated, exact = (slopes_of(model, GIFT, method) for method in (SIMULATION, LIMIT))
    for name, slope in exact.items():
        assert_agree(simulated[name], slope, 5e-3 * np.abs(slope.value) + 1e-9)
    for name in ("[0].common_rate", "[0].names.own_rate", "[0].names.drift"):
        assert simulated[name].stderr < 0.1 * abs(exact[name].value)


@pytest.mark.slow
def test_the_limits_greek_to_a_common_rate_of_zero_is_its_one_sided_difference():
    low, high = (
        jc.price(replace(EDGES, common_rate=rate), TRADE, MARKET, method=LIMIT).value
        for rate in (0.0, 1e-6)
    )
    slope = slopes_of(EDGES, TRADE, LIMIT)["[0].common_rate"].value
    assert slope == pytest.approx(float(high - low) / 1e-6, rel=1e-4)


@pytest.mark.slow
def test_simulated_greeks_of_a_small_netted_pool_are_central_differences():
    slopes = slopes_of(MODEL, TRADE, SIMULATION)
    for only in ("names.", "common_rate"):
        for name, direction, expected in differences(MODEL, TRADE, SIMULATION, 0.15, only):
            found = (slopes[name].value * direction).sum()
            assert found == pytest.approx(float(expected), rel=0.08), name


@pytest.mark.slow
def test_the_simulation_approaches_the_limit_as_the_pool_grows():
    def pool(copies):
        def tiled(x):
            return np.tile(x, copies) if np.ndim(x) else x

        terms = {key: tiled(getattr(TRADE, key)) for key in ("running", "side")}
        return jax.tree.map(tiled, MODEL), replace(TRADE, **terms), MARKET

    limit = jc.price(MODEL, TRADE, MARKET, method=LIMIT).details["cva"]
    small, large = (
        jc.price(*pool(copies), method=replace(SIMULATION, paths=paths)).details["cva"]
        for copies, paths in ((1, SIMULATION.paths), (100, 4096))
    )
    assert small.value > 1.5 * limit.value
    assert_agree(large, limit, 0.005 * limit.value)
    assert large.stderr < 0.03 * limit.value


@pytest.mark.slow
@pytest.mark.parametrize("elasticity", [0.75, 1.0])
def test_any_elasticity_is_simulated_as_the_grid_solves_it(elasticity):
    def elastic(model):
        roles = ("names", "investor", "counterparty")
        return replace(
            model, **{r: replace(getattr(model, r), elasticity=elasticity) for r in roles}
        )

    # With constant names the formula is exact, and only the parties' densities are at stake.
    model = elastic(changed(STILL, "counterparty", initial=0.05, drift=0.0, volatility=1.5))
    simulated, solved = (jc.price(model, GIFT, MARKET, method=m) for m in (SIMULATION, AVERAGED))
    assert_agree(simulated, solved, 2e-3 * abs(solved.value))

    # With no interest, a gift is worth the losses still to come: today's value, less those so far.
    names = changed(MODEL, "names", initial=0.3, volatility=1.5, recovery=0.0)
    model, market = elastic(names), jc.Market(rate=0.0)
    found = jc.price(model, GIFT, market, method=SIMULATION).details
    table = cev.survival_table(model.names.intensity(), 0.6, jnp.arange(0.125, 1.5, 0.25))
    lost = 1 - cev.look_up(table[0], jnp.full(6, 0.3))
    assert_agree(found["positive_exposure"], found["portfolio_value"].value - lost, 5e-4)


def test_the_formulas_grid_meets_its_closed_form_at_an_elasticity_of_a_half():
    roles = ("names", "investor", "counterparty")
    near = replace(MODEL, **{r: replace(getattr(MODEL, r), elasticity=0.5 + 1e-9) for r in roles})
    solved, closed = (jc.price(model, GIFT, MARKET, method=AVERAGED) for model in (near, MODEL))
    assert solved.value == pytest.approx(float(closed.value), rel=2e-4)


@METHODS
def test_changing_a_number_or_a_side_does_not_recompile(method):
    jc.price(MODEL, TRADE, MARKET, method=method)
    inputs = EDGES, replace(TRADE, side=["buy"] * 4, threshold=0.1), jc.Market(rate=0.01)
    with compilations() as names:
        jc.price(*inputs, method=method, key=3)
    assert names == []


def _parameter(high):
    return st.sampled_from([0.0, 1e-12, high]) | st.floats(0, high)


OBLIGORS = st.fixed_dictionaries(
    {key: _parameter(3.0) for key in ("initial", *DYNAMICS)} | {"recovery": _parameter(1.0)}
)


@pytest.mark.slow
@settings(max_examples=4)
@given(OBLIGORS, OBLIGORS, _parameter(2.0), _parameter(1.0))
@METHODS
def test_prices_and_greeks_are_finite_over_the_range(method, names, party, rate, correlation):
    model = changed(changed(MODEL, "names", **names), "counterparty", **party)
    model = replace(model, common_rate=rate, jump_correlation=correlation)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "steps_per_year")
        risk = jc.greeks(model, TRADE, MARKET, method=method)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(risk))
    assert risk.price.details["cva"].value >= -1e-12


def test_the_limit_warns_of_a_pool_that_is_too_small_unless_its_value_is_far_from_zero():
    with pytest.warns(jc.JaxcredWarning, match="too small or too well hedged.*simulation"):
        jc.price(MODEL, TRADE, MARKET, method=LIMIT)
    calm = changed(STILL, "names", initial=1e-3)
    with warnings.catch_warnings(action="error"):
        jc.price(calm, replace(GIFT, running=[0.05] * 4), MARKET, method=LIMIT)


def test_too_few_jumps_or_steps_are_refused():
    fast = changed(MODEL, "names", reversion=5.0)
    with pytest.warns(jc.JaxcredWarning, match="steps_per_year: is too few"):
        jc.price(fast, TRADE, MARKET, method=SIMULATION)
    with pytest.raises(jc.InputError, match="steps_per_year: is too few"):
        jc.price(changed(MODEL, "names", own_rate=40.0), TRADE, MARKET, method=SIMULATION)
    with pytest.raises(jc.InputError, match="max_jumps: is 16"):
        jc.price(
            replace(MODEL, common_rate=9.0), TRADE, MARKET, method=replace(LIMIT, max_jumps=16)
        )


def test_second_derivatives_along_simulated_paths_are_refused():
    def value(drift):
        model = replace(MODEL, names=replace(MODEL.names, drift=drift))
        return jc.price(model, TRADE, MARKET, method=SIMULATION).value

    with pytest.raises(jc.InputError, match="Use large-pool"):
        jax.eval_shape(jax.hessian(value), 0.02)


@pytest.mark.slow
def test_float32_gives_the_same_limit():
    expected = jc.price(MODEL, TRADE, MARKET, method=LIMIT).details["cva"].value
    with jax.enable_x64(False):
        inputs = jax.tree.map(lambda x: jnp.asarray(np.asarray(x), float), (MODEL, TRADE, MARKET))
        found = jc.price(*inputs, method=LIMIT).details["cva"].value
    assert found.dtype == np.float32
    assert float(found) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [LIMIT, SIMULATION], ids=lambda m: m.kind)
@pytest.mark.study
def test_a_book_of_netting_sets_is_their_sum(method):
    short = jc.CDSPortfolio(maturity=0.6, running=0.0, premium="continuous", notional=2.0)
    tight, wide = replace(TRADE, threshold=0.002), replace(GIFT, notional=3.0)
    trades = [TRADE, short, tight, GIFT, wide]
    book = jc.greeks(MODEL, jc.Book(trades), MARKET, method=method)
    alone = [jc.greeks(MODEL, x, MARKET, method=method, key=1) for x in (TRADE, tight, GIFT)]
    # Free protection is worth the same in a pool of any size.
    brief = jc.greeks(MODEL, short, MARKET, method=LIMIT)
    each = [alone[0], brief, alone[1], alone[2], jax.tree.map(lambda x: 3 * x, alone[2])]

    def column(pick):
        return jc.Result(*np.array([(pick(x).value, pick(x).stderr) for x in each]).T)

    assert_agree(book.price.details["trades"], column(lambda x: x.price), within=2e-6)
    for pick in (lambda x: x.model.common_rate, lambda x: x.model.counterparty.initial):
        parts = column(pick)
        assert_agree(pick(book), jc.Result(parts.value.sum(), parts.stderr.sum()), within=1e-5)
        assert abs(pick(book).value) > 10 * pick(book).stderr


def test_a_simulated_book_refuses_even_a_mixed_second_derivative():
    def value(rate, jumps):
        model, market = replace(MODEL, common_rate=jumps), jc.Market(rate=rate)
        return jc.price(model, jc.Book([TRADE]), market, method=SIMULATION).value

    with pytest.raises(jc.InputError, match="no second derivatives"):
        jax.eval_shape(jax.grad(jax.grad(value, 1)), 0.03, 0.6)
