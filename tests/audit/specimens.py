"""Tiny models, products and markets, on which every number matters to the price.

They give the audit its power, and it does not depend on them for its reach: `cases` adds any class
or number that is missing here, from the examples and the declarations.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

import jaxcred as jc
from jaxcred.products.paths.base import PathTrade


class Specimen(NamedTuple):
    label: str
    model: Any
    methods: tuple = ()  # the only ones to use, where the others refuse it or would be too slow
    products: tuple = ()  # likewise
    of: str = "value"  # the figure to differentiate


class Smooth(eqx.Module):
    """A user's own function of one number."""

    level: Any
    slope: Any

    def __call__(self, x):
        return self.level * jnp.exp(jnp.tanh(self.slope * x))


class OfTime(Smooth):
    def __call__(self, time, defaults):
        return super().__call__(time + defaults)


class Pull(Smooth):
    def __call__(self, time, count, y):
        return self.slope * (self.level - y)


class Noise(Smooth):
    def __call__(self, time, count, y):
        return super().__call__(y)


class Rise(Smooth):
    def __call__(self, time, count, y, defaults):
        return y + defaults * super().__call__(y)


class Payoff(Smooth):
    def __call__(self, counts):
        return (counts[0] > 0) * super().__call__(counts[1] - counts[0])


TODAY = "2025-02-10"
_ON = {"trade_date": TODAY}
MARKETS = [
    jc.Market(**_ON, rate=0.04),
    jc.Market(**_ON, curve=jc.Curve(maturities=[0.6, 2.0], zero_rates=[0.03, 0.05])),
    jc.Market(**_ON, curve=jc.Curve(maturities=[2.0], discount_factors=[0.9])),
    jc.Market(
        **_ON,
        currency="USD",
        curve=jc.Curve(maturities=["2Y"], par_rates=[0.04], instruments=["ois"]),
    ),
]

_TERMS = {"maturity": 1.0, "notional": 2.0}
_SWAP = _TERMS | {"running": 0.05, "upfront": 0.02}
_SLICE = _SWAP | {"attachment": 0.05, "detachment": 0.15}
_CDS = jc.CDS(**_SWAP, name=0, side="sell")
_OPTION = _TERMS | {"expiry": 0.5, "running": 0.05}
#: The first that a route prices takes the model to the edges of its ranges.
PRODUCTS = [
    jc.ForwardTranche(**_SLICE, start=0.5),
    jc.TrancheOption(**_SLICE | {"running": 0.9}, expiry=0.5),
    jc.IndexOption(**_OPTION, strike=0.15),
    jc.IndexOption(**_OPTION, strike_price=0.93, index_factor=1.0, front_end_loss=0.01),
    jc.CDSOption(**_TERMS, expiry=0.5, strike=0.1, name=0, knock_out=False),
    jc.Asian(**_TERMS, strike=0.6),
    jc.LongestGap(**_TERMS, at_most=0.6),
    jc.PathPayoff(**_TERMS, dates=[0.5, 1.0], payoff=Payoff(1.0, 0.7)),
    jc.Tranche(**_SLICE),
    jc.LossCall(**_TERMS, strike=0.15),
    jc.Basket(**_SWAP, order=2),
    _CDS,
    jc.ForwardCDS(**_SWAP, start=0.5, name=0),
    jc.Index(**_SWAP),
    jc.BarrierOption(**_TERMS, strike=0.045, barrier=0.09),
    jc.Bond(**_TERMS),
    jc.YieldCurve(maturities=[0.5, 1.0]),
    jc.CDSPortfolio(**_TERMS, running=0.12, threshold=0.05),
    jc.NettingSet(
        [_CDS, jc.Index(**_SWAP | {"running": 0.15, "notional": 3.0})],
        collateral=jc.Collateral(
            investor_threshold=0.03,
            counterparty_threshold=0.04,
            minimum_transfer=0.01,
            independent_amount=0.01,
        ),
    ),
]


def _spreads(*rows, names="ABCD"):
    return jc.Spreads(names=list(names[: len(rows)]), maturities=[0.5, 1.0], quoted=list(rows))


def _short_rates():
    terms = {"initial": 0.05, "inverse": 0.001, "constant": -0.02, "linear": -0.5}
    terms |= {"nonlinear": 4.0, "drift_power": 1.8, "volatility_power": 1.2, "delay": 0.3}
    jumps = {"jump_rate": 1.5, "jump_size": 0.15, "jump_volatility": 0.1, "displacement": 0.005}
    regimes = {"volatility": [0.5, 1.0], "generator": [[-1.0, 1.0], [2.0, -2.0]]}
    own = {"delay_volatility": Smooth(0.6, 10.0), "history": [0.03, 0.08]}
    yield Specimen("regimes", jc.AitSahalia(**terms, **jumps, **regimes, history=0.08))
    yield Specimen("own", jc.AitSahalia(**terms, **own, volatility=0.7))
    shifted = jc.AitSahalia(**terms | {"delay": None}, volatility=0.7, shift_to_curve=True)
    yield Specimen("shifted", shifted)


_CURVES = _spreads([0.1, 0.12], [0.14, 0.15])
POOLS = {
    "alike": {"names": 6, "hazard": [0.2, 0.3], "maturities": [0.5, 1.0]},
    "seasoned": {"hazard": [0.15, 0.2, 0.3], "recovery": [0.3, 0.4, 0.5], "defaults": 1}
    | {"loss": 0.04, "weights": [1.0, 1.3, 0.8]},
    "spreads": {"spreads": _CURVES, "quoted_coupon": 0.05, "index_coupon": 0.05}
    | {"index_spreads": _spreads([0.11, 0.13])},
    "random recovery": {"names": 3, "quoted_spread": 0.12}
    | {"recovery_levels": [0.15, 0.65], "recovery_chances": [0.45, 0.55]},
}


def _quotes(quoted, maturity=(1.0, 1.0, 1.0)):
    return jc.Quotes(
        maturity=maturity,
        attachment=[0.0, 0.0, 0.1],
        detachment=[1.0, 0.1, 0.25],
        quoted=quoted,
        is_upfront=[False, True, False],
        coupon=[0.0, 0.05, 0.0],
    )


QUOTES = _quotes([0.12, 0.6, 0.28])
_VOLATILITIES = jc.Volatilities(expiry=[0.5, 0.5], strike=[0.1, 0.2], volatility=[0.6, 0.8])


def _desk():
    for label, pool in POOLS.items():
        yield Specimen(label, jc.Hazard(**pool))
    yield Specimen("upfront", jc.Hazard(quoted_upfront=0.05))
    yield Specimen("flat", jc.Black(**POOLS["alike"], volatility=0.6))
    yield Specimen("table", jc.Black(spreads=_spreads([0.1, 0.12]), volatility=_VOLATILITIES))
    # The value is then the premium, and its Greeks hold the volatility fixed instead.
    premium = jc.Black(hazard=0.17, premium=0.06)
    yield Specimen("vanilla", jc.Black(hazard=0.17, volatility=0.6), (), (jc.CDSOption,))
    yield Specimen("premium", premium, (), (jc.CDSOption,), "implied_volatility")
    of_price = jc.Black(quoted_spread=0.12, volatility=0.1, volatility_of="price")
    yield Specimen("price", of_price, (), (jc.IndexOption,))


def _copulas():
    on_pool, by_name = (jc.Tranche, jc.Index, jc.Book), (jc.Recursion,)
    gaussian = jc.GaussianCopula
    yield Specimen("alike", gaussian(**POOLS["alike"], correlation=0.3))
    yield Specimen("seasoned", gaussian(**POOLS["seasoned"], loading=[0.4, 0.5, 0.7]), (), on_pool)
    yield Specimen("spreads", gaussian(**POOLS["spreads"], correlation=[0.2, 0.4]))
    random = gaussian(**POOLS["random recovery"], correlation=0.3)
    yield Specimen("random recovery", random, by_name, on_pool)
    yield Specimen("alike", jc.StudentCopula(**POOLS["alike"], correlation=0.3, degrees=5.0))
    skew = {"detachment": [0.1, 0.4], "base_correlation": [0.25, 0.4]}
    index = jc.BaseCorrelation(**POOLS["alike"], **skew)
    yield Specimen("skew", index)
    yield Specimen("quotes", jc.BaseCorrelation(names=10, quotes=QUOTES), (), (jc.Tranche,))
    mapped = jc.BaseCorrelation(names=5, hazard=0.2, mapped_from=index)
    yield Specimen("mapped", mapped, (), (jc.Tranche,))


def _contagion():
    firm = {"barrier": 0.6, "volatility": 0.45}
    shared = {"contagion": 0.6, "barrier_growth": 0.08, "correlation": 0.3}
    names = jc.FirmValue(count=3, **firm, drift=0.06)
    rate = jc.StochasticRate(reversion=0.8, volatility=0.08, correlation=0.3)
    writer = jc.FirmValue(**firm)
    whole = jc.Contagion(names=names, writer=writer, correlation_after_default=0.5, **shared)
    yield Specimen("writer", whole)
    functions = {"volatility_function": OfTime(0.3, 0.5), "drift_function": OfTime(0.1, 0.5)}
    own = jc.FirmValue(count=2, barrier=0.65, **functions)
    yield Specimen(
        "own",
        jc.Contagion(names=own, correlation=[[1, 0.3], [0.3, 1]], rate=rate),
        (),
        (jc.Basket,),
    )
    curves = jc.Contagion(spreads=_CURVES, names=jc.FirmValue(**firm), **shared)
    yield Specimen("spreads", curves, (jc.Bridge,))


def _counterparty():
    moves = {"reversion": 0.8, "volatility": 0.3, "common_jump": 0.1}
    moves |= {"own_jump": 0.08, "own_rate": 0.6}
    firm = moves | {"initial": 0.12, "drift": 0.1}
    party, joint = jc.Obligor(**firm), {"common_rate": 0.7, "jump_correlation": 0.3}

    def model(names, parties=party, **terms):
        return jc.JumpIntensities(
            names=names, investor=parties, counterparty=party, **joint, **terms
        )

    yield Specimen("affine", model(jc.Obligor(count=3, **firm), jump_asymmetry=0.3))
    curves = _spreads([0.13, 0.15], [0.14, 0.16], names=["A", "investor"])
    yield Specimen("spreads", model(jc.Obligor(**moves), jc.Obligor(**moves), spreads=curves))
    elastic = model(jc.Obligor(count=3, **firm, elasticity=0.7), jc.Obligor(**firm, elasticity=0.7))
    yield Specimen("elastic", elastic, (jc.Simulation, jc.Averaged), (jc.CDSPortfolio,))


def _large_pools():
    terms = {"scale": 0.3, "initial": 0.2, "reversion": 1.2, "vol_of_vol": 0.5, "timescale": 0.3}
    terms |= {"asset_loading": 0.6, "volatility_loading": 0.5, "market_correlation": -0.5}
    yield Specimen("barrier", jc.LargePool(barrier=-0.3, **terms))
    functions = {"volatility_function": Smooth(1.1, 0.8), "drift_function": Smooth(-0.05, 0.5)}
    yield Specimen("own", jc.LargePool(barrier=-0.3, **terms, **functions))
    fitted = jc.LargePool(index_spreads=_spreads([0.1, 0.12]), index_coupon=0.05, **terms)
    yield Specimen("index", fitted, (jc.CLT, jc.Ergodic))


def _loss_models():
    plain = jc.LocalIntensity(names=6, rate=1.6)
    yield Specimen("rate", plain)
    surface = {"intensity": [[1.2, 2, 2.5, 1], [1.5, 2.2, 3, 1]], "times": [0.5], "scale": 1.1}
    seasoned = {"names": 4, "defaults": 1, "loss": 0.03, "tail_recovery": 0.2}
    yield Specimen("surface", jc.LocalIntensity(**surface, **seasoned))
    quoted, exact = {"names": 10, "quotes": QUOTES}, (jc.Exact,)
    yield Specimen("quotes", jc.LocalIntensity(**quoted), exact, (jc.Tranche,))
    steady = jc.LocalIntensity(**quoted, basis=True, slope=0.2)
    yield Specimen("steady", steady, exact, (jc.Index,))
    timed = jc.LocalIntensity(**quoted, basis=True, spreads=_spreads([0.1, 0.12]))
    yield Specimen("timed", timed, exact, (jc.ForwardTranche,))

    clip, stepped = {"initial": 1.2, "floor": 0.5, "cap": 4.0}, (jc.Particles, jc.Lattice)
    on_paths = (jc.ForwardTranche, jc.TrancheOption, jc.IndexOption, PathTrade)
    log_ou = jc.LogOU(**clip, reversion=1.5, volatility=1.0, jump=1.5)
    yield Specimen("log-ou", jc.SLI(plain, log_ou))
    jumps = jc.JumpDiffusion(**clip, reversion=1.5, volatility=0.8, jump_rate=0.8, jump_size=0.8)
    chain = {"generator": [[-1.0, 1.0], [1.5, -1.5]], "on_default": [[0.5, 0.5], [0.2, 0.8]]}
    factors = {
        "cir": jc.CIR(**clip, reversion=1.5, volatility=1.8),
        "jump-diffusion": jumps,
        "chain": jc.MarkovChain(levels=[0.3, 3.0], floor=0.2, cap=2.0, **chain),
        "strength": jc.LogOU(reversion=1.5, volatility=1.0, strength_function=Smooth(1.0, 0.6)),
    }
    for label, factor in factors.items():
        yield Specimen(label, jc.SLI(plain, factor), stepped, on_paths)
    functions = {
        "drift": Pull(1.0, 1.5),
        "volatility": Noise(0.7, 0.5),
        "on_default": Rise(0.6, 0.5),
    }
    own = jc.SLI(plain, jc.Diffusion(**clip, **functions))
    yield Specimen("diffusion", own, (jc.Particles,), on_paths)
    leveraged = jc.SLI(jc.LocalIntensity(**quoted), jumps)
    yield Specimen("leveraged", leveraged, (jc.Particles,), (jc.TrancheOption,))
    options = jc.Volatilities(
        expiry=[0.5, 0.5], maturity=[1.0, 1.0], strike=[0.12, 0.2], volatility=[1.4, 1.2]
    )
    joint = jc.SLI(jc.LocalIntensity(**quoted, basis=True, options=options), jumps)
    yield Specimen("options", joint, (jc.Lattice,), (jc.TrancheOption,))


_FAMILIES = (_desk, _copulas, _loss_models, _contagion, _counterparty, _large_pools, _short_rates)
SPECIMENS = [specimen for family in _FAMILIES for specimen in family()]

#: The size of every method, by the name of its field.
SIZES = {"paths": 2048, "steps_per_year": 10, "inner": 8, "firms": 6}
SIZES |= {"levels_per_name": 20, "max_jumps": 10, "longest_delay": 1.0}
OWN_SIZES = {
    jc.LargePoolLimit: {"steps_per_year": None, "paths": 256},
    jc.Simulation: {"paths": 512},
    jc.Events: {"paths": 256},
}
OWN_SIZES |= {cls: {"paths": 256} for cls in (jc.CLT, jc.Ergodic, jc.ExpectedLoss)}
OWN_SIZES |= {cls: {"paths": 512} for cls in (jc.Nested, jc.Firms)}
#: What goes with a word of a choice. Greeks hold the thesis's band fixed, so it must not bind.
WITH_WORD = {("band", "thesis"): {"growth": 1e-4}}
#: The products of a method that refuses the usual ones.
OWN_PRODUCTS = {
    jc.ExpectedLoss: [
        jc.Index(**_SWAP),
        jc.LossCall(**_TERMS, strike=0.0),
        jc.Tranche(**_SWAP, attachment=0.0, detachment=1.0),
    ]
}
