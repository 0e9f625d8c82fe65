"""The desk's models against their peers: 125 names and a 5Y 3-7% tranche.

FinancePy, ORE and itofin each get an environment under experiments/output/. Set FINANCEPY_PYTHON,
ORE_PYTHON or ITOFIN_PYTHON to the interpreter of one that exists.
"""

import dataclasses
import json
import os
import subprocess
import venv
from pathlib import Path

import jax
import numpy as np

import jaxcred as jc
from experiments.benchmarks.harness import Answer, Case, priced
from experiments.common import OUTPUT

PEERS = {
    "financepy": "financepy==1.1.2",
    "ore": "open-source-risk-engine==1.8.17.0",
    "itofin": "itofin==0.45.0",
}
#: The fewest tens of nodes at which FinancePy's value is within 1e-7 of its own limit, as ours is.
FINANCEPY_NODES = 40
TENORS, RATE, RECOVERY, CORRELATION = ("1Y", "3Y", "5Y", "7Y", "10Y"), 0.035, 0.4, 0.3
VOLATILITY = 0.45
KREKEL = {"recovery_levels": [0.7, 0.4, 0.1], "recovery_chances": [0.35, 0.3, 0.35]}
#: A day with no accrued premium to speak of, on which the libraries' conventions differ least.
MARKET = jc.Market(trade_date="2024-12-20", rate=RATE)
TRANCHE = jc.Tranche(maturity="5Y", attachment=0.03, detachment=0.07, running=0.01)


def spreads(names=125, recoveries=(RECOVERY,)):
    rng = np.random.default_rng(0)
    quoted = rng.lognormal(np.log(0.005), 0.6, (names, 1)) * [0.35, 0.65, 1.0, 1.3, 1.55]
    recovery = rng.choice(recoveries, names)
    return jc.Spreads(names=range(names), maturities=TENORS, quoted=quoted, recovery=recovery)


def copula(*pool):
    return jc.GaussianCopula(spreads=spreads(*pool), correlation=CORRELATION)


def quantlib_survival(rows):
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.DateParser.parseISO(str(MARKET.trade_date))
    discount = ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, ql.Actual365Fixed()))
    rule = ql.DateGeneration.CDS2015
    dates = (0, ql.WeekendsOnly(), ql.Quarterly, ql.Following, rule, ql.Actual360())
    model = (True, True, ql.Date(), ql.Actual360(True), True, ql.CreditDefaultSwap.ISDA)
    quotes = [ql.SimpleQuote(0.01) for _ in TENORS]
    # One curve whose quotes are reset is QuantLib's fastest way: its schedules are built once.
    helpers = [
        ql.SpreadCdsHelper(ql.QuoteHandle(q), ql.Period(tenor), *dates, RECOVERY, discount, *model)
        for q, tenor in zip(quotes, TENORS, strict=True)
    ]
    curve = ql.PiecewiseFlatHazardRate(today, helpers, ql.Actual365Fixed())
    ends = [ql.cdsMaturity(today, ql.Period(tenor), rule) for tenor in TENORS]

    def run():
        survival = []
        for row in rows:
            for quote, spread in zip(quotes, row, strict=True):
                quote.setValue(spread)
            survival.append([curve.survivalProbability(end) for end in ends])
        return Answer(np.array(survival))

    return run


def peer_python(name):
    if given := os.environ.get(f"{name.upper()}_PYTHON"):
        return given
    folder = OUTPUT / name
    python, ready = folder / ("Scripts" if os.name == "nt" else "bin") / "python", folder / "ready"
    if not ready.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEERS[name]], check=True)
        ready.touch()
    return python


def peer_runner(name, task, **own):
    """A runner in a process of its own, which ends when its input closes."""
    command = [peer_python(name), Path(__file__).parents[1] / f"{name}_peer.py"]
    peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    setup = {
        "trade_date": str(MARKET.trade_date),
        "maturity": str(MARKET.date_of(TRANCHE.maturity)),
        "running": float(TRANCHE.running),
        "rate": RATE,
        "recovery": RECOVERY,
        "correlation": CORRELATION,
    }
    print(json.dumps(setup | own), file=peer.stdin, flush=True)

    def run():
        print(task, file=peer.stdin, flush=True)
        value, seconds = json.loads(peer.stdout.readline())
        return Answer(np.array(value), seconds=seconds)

    return run


def financepy(task):
    return peer_runner(
        "financepy",
        task,
        maturities=[str(MARKET.date_of(tenor)) for tenor in TENORS],
        strikes=[float(TRANCHE.attachment), float(TRANCHE.detachment)],
        spreads=spreads().quoted.tolist(),
        nodes=FINANCEPY_NODES,
    )


def ore(hazards, options=(), tranches=()):
    trades = {"options": options, "tranches": tranches}
    return peer_runner("ore", "price", hazards=hazards, volatility=VOLATILITY, **KREKEL, **trades)


def bootstrap():
    model, quoted = jc.Hazard(), spreads()
    rows, ends = quoted.quoted.tolist(), [str(MARKET.date_of(tenor)) for tenor in TENORS]
    years = [int(tenor[:-1]) for tenor in TENORS]
    itofin = peer_runner("itofin", "curves", spreads=rows, years=years, ends=ends)
    return Case(
        lambda: Answer(np.asarray(jc.calibrate(model, quoted, MARKET).details["survival"])),
        peers={"QuantLib": quantlib_survival(rows), "itofin": itofin},
        within=2e-4,  # the peers step their hazards a day or two after each maturity
    )


def tranche():
    """Both sides start from curves that are already bootstrapped."""
    hazards = jc.calibrate(jc.Hazard(), spreads(), MARKET).details["hazards"]
    model = jc.GaussianCopula(hazard=hazards, maturities=TENORS, correlation=CORRELATION)
    return priced(model, TRANCHE, MARKET, peers={"FinancePy": financepy("price")}, within=2e-3)


def deltas():
    model = copula()

    def ours():
        by_tenor = jc.greeks(model, TRANCHE, MARKET).model.spreads.quoted.value
        return Answer(1e-4 * np.asarray(by_tenor).sum(1))

    return Case(ours, peers={"FinancePy, bumped": financepy("deltas")}, within=1e-6)


def large_pool(*recoveries):
    return dataclasses.replace(priced(copula(1250, recoveries), TRANCHE, MARKET), memory_only=True)


def book():
    tranches = [
        jc.Tranche(maturity=TENORS[1 + i % 4], attachment=1e-4 * i, detachment=1e-4 * i + 0.03)
        for i in range(1000)
    ]
    return priced(copula(), jc.Book(tranches), MARKET)


def random_recovery():
    """Both sides start from a flat hazard for each name."""
    hazards = np.asarray(spreads().quoted)[:, 2] / (1 - RECOVERY)
    model = jc.GaussianCopula(hazard=hazards, correlation=CORRELATION, **KREKEL)
    peer = ore(hazards.tolist(), tranches=[(float(TRANCHE.attachment), float(TRANCHE.detachment))])
    return priced(model, TRANCHE, MARKET, peers={"ORE": peer}, within=1e-4)


def options():
    """Payers and receivers of five expiries. Our time includes the Greeks, and ORE's does not."""
    expiries = ["2025-01-15", "2025-02-19", "2025-04-16", "2025-06-18", "2025-09-17"]
    terms = [(expiries[i % 5], 0.004 + 6e-6 * i, i % 2 == 0) for i in range(1000)]
    common = {"maturity": TRANCHE.maturity, "running": float(TRANCHE.running)}
    rights = {True: "payer", False: "receiver"}
    trades = jc.Book(
        [jc.IndexOption(expiry=x, strike=k, right=rights[buys], **common) for x, k, buys in terms]
    )
    model = jc.Black(hazard=0.009, volatility=VOLATILITY)

    def ours():
        risk = jax.block_until_ready(jc.greeks(model, trades, MARKET))
        return Answer(np.asarray(risk.price.details["trades"].value))

    return Case(ours, peers={"ORE, prices only": ore([0.009], options=terms)}, within=1e-4)


CASES = {
    "bootstrap": bootstrap,
    "tranche": tranche,
    "deltas": deltas,
    "tranche_from_spreads": lambda: priced(copula(), TRANCHE, MARKET),
    "two_recoveries": lambda: priced(copula(125, (0.4, 0.25)), TRANCHE, MARKET),
    "any_recoveries": lambda: priced(copula(125, np.linspace(0.2, 0.6, 38)), TRANCHE, MARKET),
    "random_recovery": random_recovery,
    "1000_options_with_greeks": options,
    "book_of_1000": book,
    "1250_names": lambda: large_pool(RECOVERY),
    "1250_names_any_recoveries": lambda: large_pool(*np.linspace(0.2, 0.6, 38)),
}
