"""The experiments of Alfonsi, Labart and Lelong, "Stochastic Local Intensity Loss Models with
Interacting Particle Systems", and the particle method's bias against the lattice.
"""

import time

import numpy as np
from scipy import stats

import jaxcred as jc
from experiments.common import fitted_order, new_figure, print_table, save_figure

MARKET, LOCAL = jc.Market(rate=0.0), jc.LocalIntensity(names=125, rate=2.5)
CIR = jc.SLI(LOCAL, jc.CIR(reversion=1.0, volatility=0.3))


def log_ou(jump: float) -> jc.SLI:
    return jc.SLI(LOCAL, jc.LogOU(reversion=1.0, volatility=0.3, jump=jump))


def figure_1() -> None:
    figure, panels = new_figure(2)
    binomial, rows = stats.binom.pmf(np.arange(126), 125, 1 - np.exp(-2.5 / 125)), []
    for axes, (name, model) in zip(
        panels, {"log-OU": log_ou(1.0), "CIR": CIR}.items(), strict=True
    ):
        count = jc.simulate(model, [1.0], method=jc.Events(paths=50_000, steps_per_year=100))[
            "count"
        ]
        law = np.bincount(count[:, 0], minlength=126) / len(count)
        axes.bar(range(12), law[:12], label=f"SLI, {name}")
        axes.plot(binomial[:12], "k.", label="binomial")
        axes.set(xlabel="defaults in one year")
        axes.legend()
        merged = (len(count) * np.append(x[:9], x[9:].sum()) for x in (law, binomial))
        rows.append(
            [name, f"{np.abs(law - binomial).max():.4f}", f"{stats.chisquare(*merged).pvalue:.2f}"]
        )
    save_figure(figure, "sli_figure_1")
    print_table("Figure 1", ["factor", "largest gap from the binomial", "chi-square p-value"], rows)


def table_1() -> None:
    trades = [
        jc.LongestGap(maturity=2.0, at_most=at_most, closed_only=closed)
        for closed in (False, True)
        for at_most in (0.5, 0.25)
    ]
    runs = {
        "LI": (LOCAL, jc.Particles(paths=1_000_000)),
        "SLI, particles": (log_ou(3.0), jc.Particles(paths=1_000_000, steps_per_year=100)),
        "SLI, events": (log_ou(3.0), jc.Events(paths=400_000)),
    }
    rows = []
    for name, (model, method) in runs.items():
        found = jc.price(model, jc.Book(trades), MARKET, method=method).details["trades"]
        rows.append(
            [name, *(f"{x:.4f} ± {s:.4f}" for x, s in zip(found.value, found.stderr, strict=True))]
        )
    print_table("Table 1", ["model", "all gaps, T/4", "T/8", "closed gaps, T/4", "T/8"], rows)


def asian_estimates(particles: int, systems: int) -> np.ndarray:
    """The price in each of many independent systems. A run holds 16 of them, one after another."""
    dates, method = np.linspace(0, 2, 26), jc.Particles(paths=16 * particles, steps_per_year=25)
    estimates = []
    for seed in range(systems // 16):
        count = np.asarray(jc.simulate(CIR, dates, method=method, key=seed)["count"])
        payoffs = np.maximum(np.trapezoid(count, dates) / 2 - 2, 0)
        estimates.extend(payoffs.reshape(16, particles).mean(1))
    return np.array(estimates)


def figure_2_and_the_rate() -> None:
    sizes = [128, 512, 2048, 8192]
    estimates = [asian_estimates(size, 1600) for size in sizes]
    spreads, last = [x.std(ddof=1) for x in estimates], stats.zscore(estimates[-1])
    figure, (left, right) = new_figure(2)
    left.hist(last, 40, density=True)
    left.plot(grid := np.linspace(-4, 4, 200), stats.norm.pdf(grid), "k")
    left.set(xlabel="standardised Asian price, 8,192 particles")
    right.loglog(sizes, spreads, "o-")
    right.set(xlabel="particles", ylabel="standard deviation")
    save_figure(figure, "sli_figure_2")
    row = [
        f"{-fitted_order(sizes, spreads):.3f}",
        f"{stats.skew(last):.2f}",
        f"{stats.shapiro(last).pvalue:.2f}",
    ]
    print_table("Figure 2", ["fitted rate", "skewness", "normality p-value"], [row])


def naive(particles: int) -> None:
    """Thinning that sums over all particles at every proposal. The factor only jumps."""
    random, count, level = np.random.default_rng(0), np.zeros(particles), np.ones(particles)
    for particle in random.integers(particles, size=random.poisson(22.5 * particles)):
        usual = level[count == count[particle]].mean()
        if 22.5 * random.random() < 2.5 * (1 - count[particle] / 125) * level[particle] / usual:
            count[particle] += 1
            level[particle] = min(2 * level[particle], 3)


def seconds(work, *arguments) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def cost() -> None:
    def events(particles: int) -> None:
        jc.simulate(log_ou(1.0), [1.0], method=jc.Events(paths=16 * particles, steps_per_year=100))

    sizes, linear = [2048, 4096, 8192, 16384], []
    for size in sizes:
        events(size)
        linear.append(seconds(events, size) / 16)
    runs = {"events": linear, "naive": [seconds(naive, size) for size in sizes]}
    rows = [
        [name, *(f"{x:.3g}" for x in times), f"{fitted_order(sizes[1:], times[1:]):.2f}"]
        for name, times in runs.items()
    ]
    print_table("CPU seconds for one system", ["algorithm", *sizes, "order"], rows)


def bias() -> None:
    model = jc.SLI(LOCAL, jc.LogOU(reversion=3.0, volatility=0.8, jump=3.0))
    trade = jc.ForwardTranche(start=1.0, maturity=2.0, attachment=0.01, detachment=0.03)
    methods = [jc.Lattice(steps_per_year=160, nodes=96), jc.Lattice()]
    methods += [jc.Particles(paths=262_144, steps_per_year=steps) for steps in (12, 24, 50, 100)]
    methods += [jc.Particles(paths=paths) for paths in (100_000, 16_000)]
    found = [jc.price(model, trade, MARKET, method=method) for method in methods]
    rows = [
        [method, f"{x.value - found[0].value:+.5f}", f"{x.stderr:.5f}"]
        for method, x in zip(methods, found, strict=True)
    ]
    plain = jc.price(LOCAL, trade, MARKET).value
    print_table(
        f"Error in {found[0].value:.5f} (no factor: {plain:.5f})",
        ["method", "error", "std. error"],
        rows,
    )


if __name__ == "__main__":
    figure_1()
    table_1()
    figure_2_and_the_rate()
    cost()
    bias()
