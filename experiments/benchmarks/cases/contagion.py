"""A five-year second-to-default swap on five names, with contagion and a risky writer."""

import jaxcred as jc
from experiments.basket_contagion import MARKET, MODEL, SWAP
from experiments.benchmarks.harness import priced

CASES = {
    "basket": lambda: priced(MODEL, SWAP, MARKET, jc.Bridge(paths=200_000)),
    "euler_monthly": lambda: priced(MODEL, SWAP, MARKET, jc.Euler(steps_per_year=12)),
    "memory": lambda: priced(MODEL, SWAP, MARKET, jc.Bridge(paths=500_000), memory_only=True),
}
