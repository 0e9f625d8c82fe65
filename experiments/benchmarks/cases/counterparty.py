"""The bilateral CVA of a CDS portfolio, on the parameters of Bo and Capponi's section 7.2."""

import warnings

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


CASES = {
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
