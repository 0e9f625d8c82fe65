"""A five-year second-to-default swap on five names, with contagion and a risky writer."""

import jaxcred as jc
from experiments.basket_contagion import MARKET, MODEL, SWAP
from experiments.benchmarks.harness import priced


def book():
    swaps = [jc.Basket(order=1 + i % 3, maturity=2 + i % 4, running=1e-4 * i) for i in range(1000)]
    return priced(MODEL, jc.Book(swaps), MARKET, jc.Bridge(paths=200_000, steps_per_year=24))


CASES = {
    "basket": lambda: priced(MODEL, SWAP, MARKET, jc.Bridge(paths=200_000)),
    "book_of_1000": book,
    "memory": lambda: priced(MODEL, SWAP, MARKET, jc.Bridge(paths=500_000), memory_only=True),
}
