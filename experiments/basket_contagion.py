"""Huang, Song and Zheng's basket: how both schemes converge, and what drives the spread."""

import dataclasses
import warnings

import numpy as np

import jaxcred as jc
from experiments.common import fitted_order, new_figure, print_table, save_figure

MARKET = jc.Market(rate=0.03)
SWAP = jc.Basket(order=2, maturity=5.0, accrued=False)
MODEL = jc.Contagion(
    names=jc.FirmValue(count=5, barrier=0.5, volatility=0.2),
    writer=jc.FirmValue(barrier=0.5, volatility=0.15),
    correlation=0.3,
    contagion=1.0,
)


def spreads(model, method, seed=0):
    """The par spread and the cost of the writer's risk, each with its standard error, in bp."""
    details = jc.price(model, SWAP, MARKET, method=method, key=seed).details
    return 1e4 * np.array(
        [(details[k].value, details[k].stderr) for k in ("par_spread", "writer_cost_spread")]
    )


def convergence(axes):
    limit, error = spreads(MODEL, jc.Bridge(paths=3_000_000, steps_per_year=64))[0]
    rows = []
    for scheme, paths, steps, fitted in [
        (jc.Euler, 200_000, [4, 12, 52, 252], 4),
        (jc.Bridge, 3_000_000, [4, 8, 12, 24], 3),  # the bias of the last is lost in the noise
    ]:
        with warnings.catch_warnings(action="ignore", category=jc.JaxcredWarning):
            runs = [spreads(MODEL, scheme(paths=paths, steps_per_year=n), n)[0] for n in steps]
        values, errors = np.transpose(runs)
        lengths, bias = 1 / np.array(steps), values - limit
        order = fitted_order(lengths[:fitted], bias[:fitted])
        rows.append(
            [
                scheme.kind,
                *(f"{n}: {v:.1f} ± {e:.1f}" for n, v, e in zip(steps, values, errors, strict=True)),
                f"{order:.2f}",
            ]
        )
        axes.errorbar(
            lengths,
            np.abs(bias),
            np.hypot(errors, error),
            marker="o",
            label=f"{scheme.kind}, order {order:.2f}",
        )
    axes.set(xscale="log", yscale="log", xlabel="step, years", ylabel="bias of the spread, bp")
    axes.legend()
    title = f"Steps a year: par spread in bp. With 64 bridge steps it is {limit:.1f} ± {error:.1f}."
    print_table(title, ["method", "coarsest", "", "", "finest", "fitted order"], rows)


def drivers(spread_axes, cost_axes):
    contagions, rows = [0.0, 0.25, 0.5, 1.0, 2.0], []
    for correlation in (0.0, 0.3, 0.6, 0.9):
        models = (
            dataclasses.replace(MODEL, correlation=correlation, contagion=c) for c in contagions
        )
        found = np.array([spreads(model, jc.Bridge(steps_per_year=36)) for model in models])
        for axes, (values, errors) in zip(
            (spread_axes, cost_axes), found.transpose(1, 2, 0), strict=True
        ):
            axes.errorbar(contagions, values, 2 * errors, label=f"correlation {correlation}")
        rows.append(
            [correlation, *(f"{spread:.0f} ({cost:.0f})" for spread, cost in found[..., 0])]
        )
    spread_axes.set(xlabel="contagion", ylabel="par spread, bp")
    cost_axes.set(xlabel="contagion", ylabel="cost of the writer's risk, bp")
    spread_axes.legend()
    columns = ["correlation", *(f"contagion {c:g}" for c in contagions)]
    print_table("The par spread (and the cost of the writer's risk), in bp", columns, rows)


if __name__ == "__main__":
    figure, axes = new_figure(3)
    convergence(axes[0])
    drivers(*axes[1:])
    save_figure(figure, "basket_contagion")
