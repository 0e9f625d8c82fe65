"""A plain NumPy simulation of a basket under contagion, which shares no code with jaxcred.

It gives the reference spread in tests/models/contagion/test_basket.py: a five-year
second-to-default swap on five names, with a writer who can default and no accrued premium.
"""

import numpy as np

NAMES, ORDER, YEARS, RATE, RECOVERY = 5, 2, 5, 0.03, 0.4
BARRIER, CORRELATION, CONTAGION = 0.5, 0.3, 1.0
VOLATILITY = np.array([0.15, *[0.2] * NAMES])  # the writer first
STEPS_PER_YEAR, PATHS, BATCHES = 100, 10_000, 60


def legs(rng):
    """The mean protection leg and annuity of one batch of paths."""
    length = 1 / STEPS_PER_YEAR
    distance = np.full((PATHS, NAMES + 1), -np.log(BARRIER))
    alive, protection, annuity = np.ones(distance.shape, bool), 0.0, 0.0
    for step in range(1, YEARS * STEPS_PER_YEAR + 1):
        defaults = (~alive[:, 1:]).sum(1, keepdims=True)
        variance = (VOLATILITY * (1 + CONTAGION * defaults)) ** 2 * length
        noise = np.sqrt(CORRELATION) * rng.standard_normal((len(alive), 1))
        noise = noise + np.sqrt(1 - CORRELATION) * rng.standard_normal(alive.shape)
        moved = distance + RATE * length - variance / 2 + np.sqrt(variance) * noise
        # A Brownian bridge touches the barrier with the chance exp(-2·before·after / variance).
        alive &= 2 * distance * moved > variance * rng.standard_exponential(alive.shape)
        triggered = (~alive[:, 1:]).sum(1) >= ORDER
        paid = (triggered & alive[:, 0]).sum()
        protection += (1 - RECOVERY) * paid * np.exp(-RATE * (step - 0.5) * length)
        running = alive[:, 0] & ~triggered
        distance, alive = moved[running], alive[running]
        if step % (STEPS_PER_YEAR // 4) == 0:
            annuity += 0.25 * running.sum() * np.exp(-RATE * step * length)
    return protection / PATHS, annuity / PATHS


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    protections, annuities = np.array([legs(generator) for _ in range(BATCHES)]).T
    error = (protections / annuities).std(ddof=1) / BATCHES**0.5
    print(f"Par spread: {1e4 * protections.sum() / annuities.sum():.1f} ± {1e4 * error:.1f}bp")
