"""Bo and Capponi's Figures 1 to 5, and the three methods side by side as the pool grows.

The paper gives no values for its figures, so each table states the direction that it claims.
Section 7.2 leaves out the interest rate and the common jump rate: 3% and 0.5 are used here.
"""

import warnings
from dataclasses import replace

import numpy as np

import jaxcred as jc
from experiments.common import new_figure, print_table, save_figure

MARKET = jc.Market(rate=0.03)
TRADE = jc.CDSPortfolio(maturity=3.0, running=0.02, side="sell", premium="continuous")
FORMULA, LIMIT = jc.Averaged(), jc.LargePoolLimit()


def paper_model(common_rate=0.5, counterparty_volatility=0.3, **names):
    """Section 7.2. A mean jump is the paper's c/γ or d/γ."""
    party = jc.Obligor(
        initial=0.2, drift=0.4, reversion=0.6, volatility=0.3,
        common_jump=0.2, own_jump=0.2, own_rate=0.4, recovery=0.6,
    )  # fmt: skip
    pool = jc.Obligor(
        count=300, initial=0.02, drift=0.01, reversion=0.5, volatility=0.3,
        common_jump=0.05, own_jump=0.05, own_rate=0.2, recovery=0.6,
    )  # fmt: skip
    return jc.JumpIntensities(
        names=replace(pool, **names),
        investor=party,
        counterparty=replace(party, volatility=counterparty_volatility),
        common_rate=common_rate,
    )


def mean_value(result):
    return result.details["positive_exposure"].value - result.details["negative_exposure"].value


def figure_1():
    """The exposure (31), with (49), beside the mean simulated exposure of 300 unequal names."""
    figure, axes = new_figure(2, 2)
    panels = [(0.02, 0.5, 0.01, 0), (0.5, 1.5, 0.2, 0), (0.02, 0.5, 0.2, 0.2), (0.5, 1.5, 0.2, 0.2)]
    inverse, rows = 1 / np.arange(1, 301), []
    for panel, (initial, reversion, volatility, jump) in zip(axes.flat, panels, strict=True):
        limit = {
            "initial": initial, "drift": initial * reversion, "reversion": reversion,
            "volatility": volatility, "common_jump": jump / 1.5, "own_jump": jump / 1.5,
            "own_rate": 0.5,
        }  # fmt: skip
        unequal = {key: value * (1 + inverse) for key, value in limit.items()}
        simulated = jc.price(
            paper_model(2.5, recovery=1 - 0.4 * (1 - inverse), **unequal),
            replace(TRADE, running=0.02 * (1 + inverse)),
            MARKET,
            method=jc.Simulation(paths=512, steps_per_year=28),
        )
        model = paper_model(2.5, **limit)
        formula = jc.price(model, TRADE, MARKET, method=jc.Averaged(jump_sizes="shared"))
        results = {
            "300 names": simulated,
            "true limit": jc.price(model, TRADE, MARKET, method=replace(LIMIT, max_jumps=32)),
            "paper's formula": formula,
        }
        times = formula.details["exposure_times"].value
        for (label, result), style in zip(results.items(), ("o", "-", "--"), strict=True):
            panel.plot(times, mean_value(result), style, label=label)
        title = f"x* = {initial}, κ* = {reversion}, σ* = {volatility}, c* = {jump}"
        panel.set(title=title, xlabel="years", ylabel="mean value per original name")
        panel.legend()
        gaps = [np.abs(mean_value(x) - mean_value(simulated)).max() for x in results.values()]
        size = np.abs(mean_value(simulated)).max()
        rows.append([title, f"{size:.4f}", *(f"{gap / size:.1%}" for gap in gaps[1:])])
    save_figure(figure, "bilateral_cva_figure_1")
    columns = ["panel", "largest exposure", "gap of the limit", "gap of the formula"]
    print_table("Figure 1: the largest gap from 300 simulated names", columns, rows)


def direction(values):
    steps = np.diff(values)
    if np.abs(values).max() < 1e-9:
        return "zero"
    return "rises" if (steps > -1e-12).all() else "falls" if (steps < 1e-12).all() else "turns"


def figures_2_to_5():
    risky = {"initial": 10.0, "drift": 5.0}
    sizes, rates = np.linspace(0.05, 1, 8), np.linspace(0.05, 1.5, 12)
    by_rate, by_own_rate = ("λc", (0.1, 0.3, 0.5)), ("own rate", (0.2, 2.0))
    sweeps = [
        (2, "cva", "σ*", sizes, by_rate, "rises", lambda x, y: paper_model(y, volatility=x)),
        (3, "cva", "σ_B", sizes, by_rate, "falls", lambda x, y: paper_model(y, x)),
        (4, "cva", "λc", rates, ("c*", (0.1,)), "falls", lambda x, _: paper_model(x)),
        (4, "dva", "λc", rates, ("c*", (0.1,)), "rises", lambda x, _: paper_model(x)),
        *(
            (5, name, "c*", 4 * sizes, by_own_rate, claim,
             lambda x, y: paper_model(common_jump=x / 2, own_jump=x / 2, own_rate=y, **risky))
            for name, claim in (("cva", "zero"), ("dva", "falls"))
        ),
    ]  # fmt: skip
    figure, axes = new_figure(3, 2)
    rows = []
    for panel, sweep in zip(axes.flat, sweeps, strict=True):
        number, name, axis, points, (label, levels), claim, build = sweep
        for colour, level in enumerate(levels):
            cells = []
            for method, style in ((FORMULA, "--"), (LIMIT, "-")):
                results = (jc.price(build(x, level), TRADE, MARKET, method=method) for x in points)
                values = np.array([result.details[name].value for result in results])
                text = f"{method.kind}, {label} = {level}"
                panel.plot(points, values, style, color=f"C{colour}", label=text)
                cells.append(f"{direction(values)}: {values[0]:.3g} to {values[-1]:.3g}")
            rows.append([number, f"{name.upper()} in {axis}, {label} = {level}", claim, *cells])
        panel.set(title=f"Figure {number}", xlabel=axis, ylabel=name.upper())
        panel.legend(fontsize=7)
    save_figure(figure, "bilateral_cva_figures_2_to_5")
    print_table("Figures 2 to 5", ["figure", "sweep", "paper", "averaged", "large-pool"], rows)


def growing_pools():
    def cells(result):
        figures = (result.details[name] for name in ("cva", "dva"))
        return [f"{1e4 * x.value:.3f} ± {1e4 * x.stderr:.3f}" for x in figures]

    counts, rates = (3, 10, 30, 100, 300), (0.1, 0.5)
    figure, axes = new_figure(2)
    for panel, rate in zip(axes, rates, strict=True):
        results = {
            f"simulation, {count} names": jc.price(
                paper_model(rate, count=count), TRADE, MARKET, method=jc.Simulation(paths=16_384)
            )
            for count in counts
        }
        values = np.array([result.details["cva"].value for result in results.values()])
        panel.semilogx(counts, values, "o", label="simulation")
        for method, style in ((LIMIT, "-"), (FORMULA, "--")):
            results[method.kind] = jc.price(paper_model(rate), TRADE, MARKET, method=method)
            panel.axhline(results[method.kind].details["cva"].value, ls=style, label=method.kind)
        panel.set(title=f"λc = {rate}", xlabel="names", ylabel="CVA per name")
        panel.legend()
        rows = [[label, *cells(result)] for label, result in results.items()]
        print_table(f"Common rate {rate}, in bp per name", ["method", "CVA", "DVA"], rows)
    save_figure(figure, "bilateral_cva_pools")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The method averaged")
    figure_1()
    figures_2_to_5()
    growing_pools()
