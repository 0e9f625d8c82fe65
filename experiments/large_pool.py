"""Cozma and Reisinger's large pool: Table 1's pattern, Figure 1, Table 2, and a fit to quotes."""

import dataclasses
import functools
import warnings

import numpy as np

import jaxcred as jc
from experiments.common import fitted_order, new_figure, print_table, save_figure

MODEL = jc.LargePool(
    barrier=-0.1,
    scale=0.1,
    initial=0.2,
    vol_of_vol=0.26,
    timescale=0.004,
    asset_loading=0.9,
    volatility_loading=0.5,
    market_correlation=-0.6,
)
MARKET = jc.Market(rate=0.0)
APPROXIMATIONS = {
    "appY": jc.CLT,
    "erg1Y": functools.partial(jc.Ergodic, over="own", average="linear"),
    "erg2Y": functools.partial(jc.Ergodic, over="own", average="quadratic"),
    "erg1YZ": functools.partial(jc.Ergodic, over="all", average="linear"),
    "erg2YZ": functools.partial(jc.Ergodic, over="all", average="quadratic"),
}
STRIKES = (0.0, 0.05, 0.1)
PRINTED = {
    "expLoss": [0.18835],
    "firmsCall": [0.18843, 0.16170, 0.14132],
    "appY": [0.18878, 0.16155, 0.14078],
    "erg1Y": [0.18390, 0.15860, 0.13941],
    "erg2Y": [0.18872, 0.16342, 0.14410],
    "erg1YZ": [0.18262, 0.15724, 0.13789],
    "erg2YZ": [0.18912, 0.16376, 0.14423],
}


def table_1():
    """The paper's three market paths are not published, so these are other ones."""
    timescales, losses = [1, 0.1, 0.01, 1e-3, 1e-4], []
    for timescale in timescales:
        model = dataclasses.replace(MODEL, timescale=timescale)
        shared = {"paths": 64, "steps_per_year": max(1024, round(1 / timescale))}
        methods = [jc.Nested(inner=6000, **shared), *(m(**shared) for m in APPROXIMATIONS.values())]
        with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
            losses.append([jc.simulate(model, [1.0], method=m)["loss"][:, 0] for m in methods])
    losses = np.array(losses)  # time scales, methods, paths
    errors = np.abs(losses[:, 1:] - losses[:, :1])
    relative = 100 * errors / losses[:, :1]
    # Like the paper's, the three paths shown have losses of about 50%, 40% and 15%.
    shown = [np.abs(losses[-1, -2] - level).argmin() for level in (0.5, 0.4, 0.15)]
    rows = [
        [f"{timescale:g}", f"{losses[i, 0, path]:.4f}", *(f"{x:.2f}" for x in relative[i, :, path])]
        for path in shown
        for i, timescale in enumerate(timescales)
    ]
    print_table(
        "Table 1: the true loss, and relative errors in %", ["ε", "loss", *APPROXIMATIONS], rows
    )
    mean = 100 * errors.mean(-1) / losses[:, :1].mean(-1)
    rows = [[f"{x:g}", *(f"{e:.2f}" for e in row)] for x, row in zip(timescales, mean, strict=True)]
    rows.append(["order in ε", *(f"{fitted_order(timescales, column):.2f}" for column in mean.T)])
    print_table("The mean error over 64 paths, in % of the mean loss", ["ε", *APPROXIMATIONS], rows)

    figure, axes = new_figure()
    for column, (name, marker) in enumerate(zip(APPROXIMATIONS, "oxs", strict=False)):
        lines = axes.loglog(timescales, relative[:, column, shown], f"C{column}{marker}:")
        lines[0].set_label(name)
    axes.loglog(timescales, 15 * np.sqrt(timescales), "k", label="√ε")
    axes.set(xlabel="ε", ylabel="relative error, %")
    axes.legend()
    save_figure(figure, "large_pool_figure_1")


def table_2():
    calls = [jc.LossCall(maturity=1.0, strike=strike) for strike in STRIKES]

    def row(name, methods, note=""):
        results = (
            jc.price(MODEL, c, MARKET, method=m) for c, m in zip(calls, methods, strict=False)
        )
        cells = [
            f"{x.value:.5f}" + (f" ± {x.stderr:.5f}" if x.stderr else "") + f" ({printed:.5f})"
            for x, printed in zip(results, PRINTED[name], strict=True)
        ]
        return [name + note, *cells, *[""] * (3 - len(cells))]

    paper = {"paths": 100_000, "scheme": "exponential", "steps_per_year": 10_000}
    pools = [(5, 200_000), (150, 20_000), (100, 20_000)]
    rows = [
        row("expLoss", [jc.ExpectedLoss(paths=400_000)]),
        row("expLoss", [jc.ExpectedLoss(**paper)], ", the paper's scheme"),
        row("firmsCall", [jc.Firms(firms=firms, paths=paths) for firms, paths in pools]),
        *(row(name, [method(paths=200_000)] * 3) for name, method in APPROXIMATIONS.items()),
    ]
    print_table("Table 2 (as printed)", ["method", *(f"strike {x:g}" for x in STRIKES)], rows)


def fit_to_quotes():
    """Five-year CDX.NA.IG 7, from Baheti and Morgan, "Base Correlation Mapping" (2007)."""
    quotes = jc.Quotes(
        trade_date="2007-01-31",
        maturity=["5Y"] * 6,
        attachment=[0, 0, 0.03, 0.07, 0.1, 0.15],
        detachment=[1, 0.03, 0.07, 0.1, 0.15, 0.3],
        quoted=np.array([31.37, 2009, 64.3, 12.3, 4.7, 2.4]) / 1e4,
        is_upfront=[False, True, False, False, False, False],
        coupon=[0.05] * 6,
    )
    start = dataclasses.replace(MODEL, barrier=-0.5, asset_loading=0.5)
    fit = jc.calibrate(start, quotes, jc.Market(rate=0.05))
    figures = 1e4 * np.array([quotes.quoted, fit.details["quoted"].value]).T
    rows = [[quotes.label(i), *(f"{x:.1f}" for x in pair)] for i, pair in enumerate(figures)]
    fitted = ", ".join(f"{name} {x.value:.3f}" for name, x in fit.parameters.items())
    print_table(f"The best fit, in bp: {fitted}", ["quote", "market", "model"], rows)


if __name__ == "__main__":
    table_1()
    table_2()
    fit_to_quotes()
