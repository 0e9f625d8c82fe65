"""The copula's numerical errors, and its figures beside published ones."""

import itertools

import numpy as np
from scipy.special import ndtr, ndtri

import jaxcred as jc
from experiments.common import print_table

RATE, NAMES, YEARS = 0.04, 125, 5.0
MARKET = jc.Market(rate=RATE)
STRIKES = [(0.0, 0.03), (0.03, 0.07), (0.15, 0.3)]
FACTOR = np.linspace(-8, 8, 4001)
WEIGHTS = np.exp(-(FACTOR**2) / 2) / np.exp(-(FACTOR**2) / 2).sum()


def reference_losses(hazards, losses, unit, correlation, factor, weights):
    """Each tranche's expected loss, from the law of losses that are whole numbers of `unit`."""
    thresholds = ndtri(-np.expm1(-hazards * YEARS))[:, None]
    chances = ndtr((thresholds - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
    levels = unit / len(hazards) * np.arange(int(STRIKES[-1][1] * len(hazards) / unit) + 1)
    law = np.zeros((len(levels), len(factor)))
    law[0] = 1
    for chance, move in zip(chances, np.rint(losses / unit).astype(int), strict=True):
        hit = chance * law[:-move]
        law *= 1 - chance
        law[move:] += hit
    return np.array([1 - np.clip((b - levels) / (b - a), 0, 1) @ law @ weights for a, b in STRIKES])


def expected_losses(model):
    trades = (jc.Tranche(maturity=YEARS, attachment=a, detachment=b) for a, b in STRIKES)
    return np.array([jc.price(model, t, MARKET).details["expected_loss"].value for t in trades])


def errors():
    rng = np.random.default_rng(0)
    ordinary = rng.lognormal(np.log(0.01), 0.8, NAMES)
    pools = {"spread out": ordinary, "alike but one": np.append(np.full(NAMES - 1, 0.005), 1.0)}
    rows = []
    for (name, hazards), correlation in itertools.product(pools.items(), (0, 0.3, 0.9, 0.99)):
        ours = expected_losses(jc.GaussianCopula(hazard=hazards, correlation=correlation))
        exact = reference_losses(hazards, np.full(NAMES, 0.6), 0.6, correlation, FACTOR, WEIGHTS)
        rows.append([name, "40%", correlation, f"{np.abs(ours - exact).max():.0e}"])
    for name, choices in (("40% and 25%", [0.4, 0.25]), ("any", np.arange(15, 66) / 100)):
        recovery = rng.choice(choices, NAMES)
        ours = expected_losses(
            jc.GaussianCopula(hazard=ordinary, recovery=recovery, correlation=0.3)
        )
        exact = reference_losses(
            ordinary, 1 - recovery, 0.01, 0.3, FACTOR[::20], 20 * WEIGHTS[::20]
        )
        rows.append(["spread out", name, 0.3, f"{np.abs(ours - exact).max():.0e}"])
    print_table(
        "The worst error in the expected loss of the 0-3%, 3-7% and 15-30% tranches, per unit",
        ["hazards", "recoveries", "correlation", "error"],
        rows,
    )


def published():
    rows = []
    for label, names, product, printed in (
        ("3-6% of 100", 100, jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06), 472),
        ("second of 10", 10, jc.Basket(maturity=5.0, order=2), 139),
    ):
        model = jc.GaussianCopula(names=names, hazard=0.01, correlation=0.3)
        spread = jc.price(model, product, jc.Market(rate=0.05)).details["par_spread"].value
        rows.append([label, f"{1e4 * spread:.2f}", printed])
    model = jc.StudentCopula(names=100, hazard=0.01, correlation=0.3, degrees=5)
    tranche = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.06)
    spread = jc.price(model, tranche, jc.Market(rate=0.05)).details["par_spread"].value
    rows.append(["3-6% of 100, double-t", f"{1e4 * spread:.2f}", 359])
    print_table("Par spreads in bp", ["swap", "jaxcred", "Hull and White (2004)"], rows)

    itraxx = {  # 2007-01-31, in Hull's "Options, Futures, and Other Derivatives", Table 25.6
        "maturity": [5.0] * 6,
        "attachment_pct": [0, 0, 3, 6, 9, 12],
        "detachment_pct": [100, 3, 6, 9, 12, 22],
        "upfront_pct": [0, 10.34, 0, 0, 0, 0],
        "running_bp": [23, 500, 41.59, 11.95, 5.6, 2.0],
    }
    fit = jc.calibrate(jc.BaseCorrelation(names=125), jc.read_quotes(itraxx), jc.Market(rate=0.03))
    (smile,) = fit.details["smiles"]
    printed = [0.177, 0.284, 0.365, 0.432, 0.605]
    rows = zip(smile.detachment, smile.base_correlation.round(4), printed, strict=True)
    print_table("Base correlations", ["detachment", "jaxcred", "Hull, Table 25.8"], rows)


if __name__ == "__main__":
    errors()
    published()
