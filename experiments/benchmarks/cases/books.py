"""A risk run on CDS: 1,000 names with eight tenors, and a curve of twelve OIS rates.

jaxcred's time is that of `risk`, from the quotes to every table. QuantLib finds only the values,
the CS01s and the IR01s, by one-sided bumps, and its curves and trades are built beforehand.
"""

import datetime
import itertools

import jax
import numpy as np

import jaxcred as jc
from experiments.benchmarks.harness import Answer, Case

DATE, NAMES = datetime.date(2025, 4, 14), 1000
TENORS = ("6M", "1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y")
RATES = {"1M": 4.33, "3M": 4.27, "6M": 4.11, "1Y": 3.88, "2Y": 3.64, "3Y": 3.61}
RATES |= {"4Y": 3.65, "5Y": 3.70, "6Y": 3.76, "7Y": 3.81, "10Y": 3.93, "12Y": 3.99}
#: Every quarter up to ten years.
MATURITIES = [datetime.date(y, m, 20) for y in range(2025, 2036) for m in (3, 6, 9, 12)][2:-2]
#: QuantLib's bootstrap steps its hazard a few days after each maturity, which moves a little of
#: each CS01 to the next tenor. These are the gaps allowed in a value, a CS01 and an IR01.
GAPS = (1000, 300, 1)


def spreads():
    rng = np.random.default_rng(0)
    return rng.lognormal(np.log(0.008), 0.6, (NAMES, 1)) * np.linspace(0.4, 1.3, len(TENORS))


def trades(count):
    rng = np.random.default_rng(1)
    return [
        (int(rng.integers(NAMES)), rng.choice(MATURITIES), rng.choice([0.01, 0.05]), size)
        for size in rng.choice([-1e7, -5e6, 5e6, 1e7], count).tolist()
    ]


def ours(count, date=DATE):
    curve = jc.Curve(
        maturities=list(RATES),
        par_rates=np.array(list(RATES.values())) / 100,
        instruments=["ois"] * len(RATES),
    )
    market = jc.Market(trade_date=date, currency="USD", curve=curve)
    model = jc.Hazard(spreads=jc.Spreads(names=range(NAMES), maturities=TENORS, quoted=spreads()))
    rows, ends, coupons, sizes = zip(*trades(count), strict=True)
    book = jc.read_trades(
        {
            "product": ["cds"] * count,
            "name": list(map(str, rows)),
            "maturity": list(map(str, ends)),
            "running_bp": 1e4 * np.array(coupons),
            "notional": np.abs(sizes),
            "side": ["buy" if size > 0 else "sell" for size in sizes],
        }
    )

    def run():
        tables = jc.risk(model, book, market).tables
        cs01 = np.zeros((NAMES, len(TENORS)))
        cs01[tables["names"]["name"].astype(int)] = np.array([tables["names"][x] for x in TENORS]).T
        return _answer(tables["trades"]["value"], cs01, tables["trade_rates"]["ir01"])

    return run


def _answer(*figures):
    """Each kind of figure in the unit of its gap, so that one tolerance serves all."""
    return Answer(np.concatenate([x.ravel() / y for x, y in zip(figures, GAPS, strict=True)]))


def against_quantlib():
    from tests.quantlib_books import QuantLibBook

    rates = {tenor: rate / 100 for tenor, rate in RATES.items()}
    peer = QuantLibBook(DATE, rates, TENORS, spreads(), [0.4] * NAMES, trades(10_000))
    steps = (0.0, 1e-6)

    def bumped():
        return _answer(peer.values(), peer.cs01(steps), peer.ir01(steps).T)

    return Case(ours(10_000), peers={"QuantLib, bumped": bumped}, within=1)


def scaling():
    """The "peers" are books of other sizes, on other days. They must compile nothing."""
    compiled = []

    def count(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    days = (DATE + datetime.timedelta(day) for day in itertools.count())

    def timed(size, may_compile=False):
        own = ours(size, next(days))

        def run():
            before = len(compiled)
            own()
            if len(compiled) > before and not may_compile:
                raise SystemExit(f"A book of {size:,} trades was compiled again.")
            return Answer(0.0)

        return run

    base = timed(10_000, may_compile=True)
    return Case(base, peers={f"{size:,} trades": timed(size) for size in (1000, 100_000)})


CASES = {
    "10000_cds": against_quantlib,
    "scaling": scaling,
    "100000_cds": lambda: Case(ours(100_000), memory_only=True),
}
