"""The bilateral CVA of a netting set on curves, and of Bo and Capponi's section 7.2 portfolio."""

import warnings
from functools import partial

import numpy as np

import jaxcred as jc
from experiments.benchmarks.harness import priced
from experiments.bilateral_cva import MARKET, TRADE, paper_model


def _case(method, count=300, *, mixed=False, **options):
    warnings.filterwarnings("ignore", "The method averaged")
    initial = np.linspace(0.01, 0.03, count) if mixed else 0.02
    model = paper_model(count=count, initial=initial)
    return priced(model, TRADE, MARKET, method, of="cva", **options)


def _book(method):
    sets = [jc.CDSPortfolio(maturity=1 + i % 3, running=0.01 + 2e-5 * i) for i in range(1000)]
    return priced(paper_model(count=30), jc.Book(sets), MARKET, method)


def netting_set_inputs(names=125, trades=1000):
    """Rising curves of eight tenors, trades out to ten years, and a 14-day margin period."""
    random, years = np.random.default_rng(0), np.array([0.5, 1, 2, 3, 4, 5, 7, 10])
    five_year = 0.005 * np.exp(0.5 * random.standard_normal(names + 2))
    spreads = jc.Spreads(
        names=[*(f"N{row}" for row in range(names)), "investor", "counterparty"],
        maturities=["6M", *(f"{year:g}Y" for year in years[1:])],
        quoted=five_year[:, None] * (years / 5) ** 0.5,
    )
    firm = jc.Obligor(reversion=0.3, volatility=0.08, common_jump=0.01)
    model = jc.JumpIntensities(
        names=firm, investor=firm, counterparty=firm, common_rate=0.1, spreads=spreads,
        scale_jumps=True,
    )  # fmt: skip
    swaps = [
        (jc.Index if row % 50 == 0 else partial(jc.CDS, name=f"N{row % names}"))(
            maturity=f"{6 * random.integers(1, 21)}M",
            running=0.01,
            notional=1e6 * random.integers(1, 11),
            side=str(random.choice(["buy", "sell"])),
        )
        for row in range(trades)
    ]
    collateral = jc.Collateral(counterparty_threshold=1e5, minimum_transfer=5e4)
    market = jc.Market(trade_date="2025-02-10", rate=0.04)
    return model, jc.NettingSet(swaps, collateral=collateral), market


CASES = {
    "netting_set_1000_trades": lambda: priced(
        *netting_set_inputs(), jc.Simulation(paths=10_000), of="cva"
    ),
    "averaged": lambda: _case(jc.Averaged()),
    "large_pool": lambda: _case(jc.LargePoolLimit()),
    "large_pool_300_mixed_names": lambda: _case(jc.LargePoolLimit(paths=4096), mixed=True),
    "large_pool_500k_paths": lambda: _case(jc.LargePoolLimit(paths=500_000), memory_only=True),
    "simulation_300_names_10k_paths": lambda: _case(jc.Simulation(paths=10_000)),
    "simulation_30_names_10k_paths": lambda: _case(jc.Simulation(paths=10_000), 30),
    "simulation_30_names_100k_paths": lambda: _case(jc.Simulation(paths=100_000), 30),
    "large_pool_book_of_1000": lambda: _book(jc.LargePoolLimit()),
    "simulation_book_of_1000": lambda: _book(jc.Simulation(paths=2000)),
    "simulation_10_names_500k_paths": lambda: _case(
        jc.Simulation(paths=500_000), 10, memory_only=True
    ),
}
