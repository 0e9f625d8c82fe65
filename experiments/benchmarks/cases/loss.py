"""The loss models: particles against compiled C, each factor, the lattice, a book and the fit."""

import subprocess
from pathlib import Path

import numpy as np

import jaxcred as jc
from experiments.benchmarks.harness import Answer, Case, priced
from experiments.common import OUTPUT
from jaxcred.cli.pricing import fitted_job
from jaxcred.io.jobs import read_job

MARKET = jc.Market(rate=0.0)
LOCAL = jc.LocalIntensity(names=125, rate=2.5)
ASIAN = jc.Asian(maturity=1.0, strike=2.0)
FORWARD = jc.ForwardTranche(start=1.0, maturity=2.0, attachment=0.01, detachment=0.03)
LOG_OU = jc.LogOU(reversion=1.0, volatility=0.3, jump=1.0)
CHAIN = jc.MarkovChain(
    levels=[0.5, 1.0, 2.0],
    state=1,
    generator=[[-1, 1, 0], [0.5, -1, 0.5], [0, 1, -1]],
    on_default=[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]],
)


def in_c(paths: int):
    OUTPUT.mkdir(exist_ok=True)
    program, source = OUTPUT / "event_baseline", Path(__file__).parents[1] / "event_baseline.c"
    subprocess.run(["cc", "-O3", "-march=native", source, "-lm", "-o", program], check=True)

    def run() -> Answer:
        seconds, value, stderr = map(
            float, subprocess.check_output([program, str(paths), "100"]).split()
        )
        return Answer(value, stderr, seconds)

    return run


def asian(paths: int, factor=LOG_OU, **options) -> Case:
    method = jc.Particles(paths=paths, steps_per_year=100)
    return priced(jc.SLI(LOCAL, factor), ASIAN, MARKET, method, **options)


def cdx() -> tuple[jc.Quotes, jc.Market]:
    """CDX.NA.IG 7 on 31 January 2007, from Baheti and Morgan, "Base Correlation Mapping"."""
    spreads = [
        [31.37, 500, 64.3, 12.3, 4.7, 2.4],
        [43.53, 500, 176.9, 34.9, 15.0, 6.1],
        [55.81, 500, 425.9, 92.4, 42.2, 13.7],
    ]
    columns = {
        "maturity": np.repeat(["5Y", "7Y", "10Y"], 6),
        "attachment_pct": [0, 0, 3, 7, 10, 15] * 3,
        "detachment_pct": [100, 3, 7, 10, 15, 30] * 3,
        "upfront_pct": np.outer([20.09, 38.95, 50.51], np.eye(6)[1]).ravel(),
        "running_bp": np.ravel(spreads),
    }
    return jc.read_quotes(columns), jc.Market(trade_date="2007-01-31", rate=0.05)


def calibration(basis: bool = False) -> Case:
    (quotes, market), model = cdx(), jc.LocalIntensity(basis=basis)
    return Case(lambda: Answer(jc.calibrate(model, quotes, market).errors))


def six_maturities() -> Case:
    """The steady fit of 36 quotes. They are the prices of the fit to CDX IG 7, so they agree."""
    (quotes, market), model = cdx(), jc.LocalIntensity(basis=True)
    fitted = jc.calibrate(model, quotes, market).model
    strikes = np.asarray([quotes.attachment[:6], quotes.detachment[:6]]).T
    rows = [(f"{years}Y", low, high) for years in (2, 3, 4, 5, 7, 10) for low, high in strikes]

    def legs(running: float) -> np.ndarray:
        book = [
            jc.Tranche(maturity=when, attachment=low, detachment=high, running=running)
            for when, low, high in rows
        ]
        return np.asarray(jc.price(fitted, jc.Book(book), market).details["trades"].value)

    maturity, low, high = zip(*rows, strict=True)
    columns = {
        "maturity": maturity,
        "attachment_pct": 100 * np.array(low),
        "detachment_pct": 100 * np.array(high),
        "upfront_pct": 0.0,
        "running_bp": 100 * legs(0.0) / (legs(0.0) - legs(0.01)),
    }
    table = jc.read_quotes(columns)
    return Case(lambda: Answer(jc.calibrate(model, table, market).errors))


def joint_fit() -> Case:
    """The example's six quotes and six options, from the default factor."""
    job = read_job(Path(jc.__file__).parent / "examples" / "sli-index-option.toml")
    arguments = (job.model, job.model.local.options, job.market)
    return Case(lambda: Answer(jc.calibrate(*arguments).details["volatilities"]))


def main_job() -> Case:
    """The README's forward tranche, on the model that is saved for it."""
    job = fitted_job(read_job(Path(jc.__file__).parent / "examples" / "sli-forward-tranche.toml"))
    return priced(job.model, job.product, job.market, job.method)


def calibrated_forward(paths: int = 100_000, **options) -> Case:
    quotes, market = cdx()
    model = jc.SLI(jc.calibrate(jc.LocalIntensity(), quotes, market).model, LOG_OU)
    trade = jc.ForwardTranche(start="2Y", maturity="5Y", attachment=0.03, detachment=0.07)
    return priced(model, trade, market, jc.Particles(paths=paths), **options)


def book(trades: int) -> Case:
    terms = zip(
        np.linspace(0, 0.05, trades), np.resize(np.arange(8, 4, -1) / 4, trades), strict=True
    )
    forwards = [
        jc.ForwardTranche(start=1.0, maturity=end, attachment=low, detachment=low + 0.02)
        for low, end in terms
    ]
    return priced(jc.SLI(LOCAL, LOG_OU), jc.Book(forwards), MARKET, jc.Particles(paths=200_000))


CASES = {
    "asian_50k": lambda: asian(50_000, peers={"C": in_c(50_000)}),
    "asian_1m": lambda: asian(1_000_000, peers={"C": in_c(1_000_000)}),
    "asian_50k_cir": lambda: asian(50_000, jc.CIR(reversion=1.0, volatility=0.3)),
    "asian_50k_chain": lambda: asian(50_000, CHAIN),
    "lattice": lambda: priced(
        jc.SLI(LOCAL, jc.LogOU(reversion=3.0, volatility=0.8, jump=3.0)),
        FORWARD,
        MARKET,
        jc.Lattice(),
    ),
    "calibrate_18_quotes": calibration,
    "steady_18_quotes": lambda: calibration(basis=True),
    "steady_36_quotes": six_maturities,
    "joint_fit": joint_fit,
    "main_job": main_job,
    "calibrated_forward": calibrated_forward,
    "calibrated_forward_500k": lambda: calibrated_forward(500_000, memory_only=True),
    "book_of_1": lambda: book(1),
    "book_of_1000": lambda: book(1000),
}
