"""Coffie's thesis: strong orders for sections 3.6, 4.6 and 5.6, plain Euler, and the two bands.

The thesis states no horizon and no jump rate. Here they are 2 years, and 1 a year.
"""

import dataclasses
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import expm

import jaxcred as jc
from experiments.common import fitted_order, new_figure, print_table, save_figure
from jaxcred.models.short_rate.paths import RateDynamics, Shocks

HORIZON, PATHS = 2.0, 400
#: Steps a year. The finest is the reference.
LEVELS, FINEST = (32, 64, 128, 256, 512), 8192

_SHARED = {"initial": 0.2, "volatility": 0.5, "delay": 1.0, "nonlinear": 0.5}
_JUMPS = {"volatility_power": 1.25, "jump_rate": 1.0, "jump_size": 1.0}
HYBRID = jc.AitSahalia(
    **_SHARED
    | _JUMPS
    | {"nonlinear": [0.5, 0.6], "volatility": [0.5, 0.25], "jump_size": [1.0, 2.0]},
    inverse=[0.3, 0.2],
    constant=[0.2, 0.3],
    linear=[0.1, 0.2],
    generator=[[-2.0, 2.0], [1.0, -1.0]],
)
EXAMPLES = {
    "3.6.1": jc.AitSahalia(
        **_SHARED, inverse=0.1, constant=0.3, linear=1.0, drift_power=3.0, volatility_power=1.5
    ),
    "3.6.2": jc.AitSahalia(**_SHARED, constant=-0.2, linear=0.3, volatility_power=4 / 3),
    "4.6, Table 4.1": jc.AitSahalia(**_SHARED, **_JUMPS, inverse=0.2, constant=0.3, linear=0.2),
    "4.6, Table 4.2": jc.AitSahalia(**_SHARED, **_JUMPS, constant=0.3, linear=0.2),
    "5.6": HYBRID,
}
#: Fitted to the daily seven-day Eurodollar rate of 1973 to 1995.
EURODOLLAR = jc.AitSahalia(
    initial=0.06,
    inverse=0.00642,
    constant=0.3554,
    linear=6.612,
    nonlinear=35.15,
    volatility=1.339,
    volatility_power=1.31,
)


def noise(model, random):
    """Brownian motion, the jump count and the regime, at every time of the finest grid."""
    shape = (int(HORIZON * FINEST), PATHS)
    jump_rate = 0.0 if model.jump_rate is None else float(model.jump_rate)
    steps = random.normal(0, FINEST**-0.5, shape), random.poisson(jump_rate / FINEST, shape)
    regimes = np.zeros(shape, np.int32)
    if model.generator is not None:
        to_second = expm(np.array(model.generator) / FINEST)[:, 1]
        for step in range(1, len(regimes)):
            regimes[step] = random.random(PATHS) < to_second[regimes[step - 1]]
    return *(jnp.asarray(np.vstack([np.zeros(PATHS), x.cumsum(0)])) for x in steps), regimes


@eqx.filter_jit
def driven(model, scheme, per_year, brownian, jumps, regimes):
    """The library's own step on given noise, so that every step size sees the same path."""
    dynamics = RateDynamics(model, scheme.stepper(model, 1 / per_year), None, (None, None), None, 0)
    stride = FINEST // per_year

    def step(number, carry):
        state, rates = carry
        start, end = number * stride, (number + 1) * stride
        state, growth = state._replace(regime=regimes[start]), None
        if model.jump_size is not None:
            size = jnp.broadcast_to(model.jump_size, model.regimes)[state.regime]
            growth = (1 + size) ** (jumps[end] - jumps[start])
        shocks = Shocks(
            (brownian[end] - brownian[start]) * per_year**0.5, growth, state.regime, None
        )
        delayed = jnp.maximum(rates[jnp.maximum(number - per_year, 0)], 0)
        state, _ = dynamics.move(state, shocks, model.delay_variance(delayed)[0], 1 / per_year)
        return state, rates.at[number + 1].set(state.rate)

    start = dynamics.start(PATHS), jnp.full(brownian.shape, model.initial)
    return lax.fori_loop(0, int(HORIZON) * per_year, step, start)[1]


def strong_orders():
    figure, axes = new_figure(len(EXAMPLES), 2)
    rows, lengths = [], 1 / np.array(LEVELS)
    for (name, model), (above, below) in zip(EXAMPLES.items(), axes.T, strict=True):
        given = noise(model, np.random.default_rng(1))

        def paths(scheme, per_year, model=model, given=given):
            rates = driven(model, scheme, jnp.array(per_year), *given)
            return np.asarray(rates)[: int(HORIZON) * per_year + 1].copy()

        reference = paths(jc.Backward(), FINEST)[-1]
        truncated, backward = ([paths(s(), n) for n in LEVELS] for s in (jc.Truncated, jc.Backward))
        pairs = {
            "truncated against the reference": [x[-1] - reference for x in truncated],
            "backward against the reference": [x[-1] - reference for x in backward],
            "truncated against backward": [
                x[-1] - y[-1] for x, y in zip(truncated, backward, strict=True)
            ],
        }
        errors = {label: np.abs(gaps).mean(1) for label, gaps in pairs.items()}
        orders = [f"{fitted_order(lengths, x):.2f}" for x in errors.values()]
        rows.append([name, *orders, f"{(truncated[-1] <= 0).any(0).mean():.0%}"])
        times = np.linspace(0, HORIZON, len(truncated[2]))
        above.plot(times, truncated[2][:, 0], times, backward[2][:, 0], "--")
        above.set(title=name, xlabel="years", ylabel="one path, by both schemes")
        for label, error in errors.items():
            below.loglog(lengths, error, "o-", label=label)
        below.set(xlabel="step", ylabel="mean absolute error")
        below.set_xticks(lengths, [f"1/{level}" for level in LEVELS])
        below.set_xticks([], minor=True)
    axes[1, 0].legend()
    save_figure(figure, "ait_sahalia_orders")
    print_table("Fitted strong orders", ["example", *pairs, "paths that go negative"], rows)


def plain_euler(model, per_year, years, paths):
    random, rate = np.random.default_rng(1), np.full(paths, float(model.initial))
    inverse, constant, linear, nonlinear, rho, volatility, theta = map(float, model.coefficients)
    with np.errstate(all="ignore"):
        for _ in range(years * per_year):
            drift = inverse / rate - constant + linear * rate - nonlinear * rate**rho
            shock = volatility * np.abs(rate) ** theta * random.normal(0, per_year**-0.5, paths)
            rate = rate + drift / per_year + shock
    return rate


def explosions(years=10, paths=20_000):
    rows, cubic = [], dataclasses.replace(EXAMPLES["3.6.1"], delay=None, volatility=1.0)
    for name, model, per_year in (
        ("3.6.1, with φ = 1", cubic, 4),
        ("3.6.1, with φ = 1", cubic, 16),
        ("3.6.1, with φ = 1", cubic, 64),
        ("Eurodollar", EURODOLLAR, 12),
    ):
        plain = plain_euler(model, per_year, years, paths)
        row = [name, per_year, f"{(~(np.abs(plain) < 1e6)).mean():.2%}"]
        for scheme in (jc.Truncated, jc.Backward):
            method = scheme(paths=paths, steps_per_year=per_year)
            rates = jc.simulate(model, [years], method=method)["rate"]
            row.append(f"{rates.mean():.3f} (largest {jnp.abs(rates).max():.2f})")
        rows.append(row)
    columns = ["model", "steps a year", "plain Euler explodes", "truncated", "backward"]
    print_table(f"The mean rate after {years} years", columns, rows)


def bands():
    rows = []
    for name, model, maturity, growth in (
        ("5.6", HYBRID, 2, 3.0),
        ("Eurodollar", EURODOLLAR, 5, None),
    ):
        for per_year in (100, 1000):
            scaled = jc.Truncated(paths=32_768, steps_per_year=per_year)
            for method in (scaled, dataclasses.replace(scaled, band="thesis", growth=growth)):
                band = method.stepper(model, 1 / per_year)
                row = [name, per_year, method.band, f"{band.low:.3g} to {band.high:.3g}"]
                try:
                    bond = jc.price(model, jc.Bond(maturity=maturity), method=method)
                except jc.InputError:
                    rows.append([*row, "refused: the band is empty", ""])
                    continue
                share = bond.details["truncated_steps"].value
                rows.append([*row, f"{bond.value:.5f} ± {bond.stderr:.5f}", f"{share:.2%}"])
    columns = ["model", "steps a year", "band", "its ends", "bond", "steps truncated"]
    print_table("The two bands", columns, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcredWarning)  # these runs are meant to go wrong
    strong_orders()
    explosions()
    bands()
