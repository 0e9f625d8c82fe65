"""An independent reference for models with no delay: their backward equation, on a grid."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu


def _operator(model, logs):
    """The generator of (regime, log rate), with zero values beyond the grid."""
    rates, width, size = np.exp(logs), logs[1] - logs[0], len(logs)
    moves = np.array(model.generator) if model.generator is not None else np.zeros((1, 1))
    moves -= np.diag(moves.sum(1))
    blocks = []
    for regime in range(len(moves)):

        def own(name, regime=regime):
            return np.broadcast_to(getattr(model, name), len(moves))[regime]

        drift = own("inverse") / rates - own("constant") + own("linear") * rates
        drift -= own("nonlinear") * rates ** own("drift_power")
        half = (own("volatility") * rates ** (own("volatility_power") - 1)) ** 2 / 2
        flow = (drift / rates - half) / (2 * width)
        down, up = half / width**2 - flow, half / width**2 + flow
        block = sparse.diags([down[1:], -down - up, up[:-1]], [-1, 0, 1])
        if model.jump_rate is not None:
            whole, part = divmod(np.log1p(own("jump_size")) / width, 1)
            landing = sum(
                share * sparse.eye(size, k=int(whole) + extra)
                for extra, share in ((0, 1 - part), (1, part))
            )
            block = block + own("jump_rate") * (landing - sparse.eye(size))
        blocks.append(block)
    return sparse.block_diag(blocks) + sparse.kron(moves, sparse.eye(size)), len(moves)


def _expectation(model, maturity, payoff, low=0.002, high=2.0, discounted=True):
    """The mean of a payoff on the paths that stay between `low` and `high`."""
    logs = np.linspace(np.log(low), np.log(high), 1202)[1:-1]
    operator, regimes = _operator(model, logs)
    rates, steps = np.tile(np.exp(logs), regimes), 100
    half = (operator - discounted * sparse.diags(rates)) * (maturity / steps / 2)
    solve = splu(sparse.csc_matrix(sparse.eye(len(rates)) - half)).solve
    values = payoff(rates)
    for step in range(steps):
        # Crank-Nicolson, after implicit steps that damp the payoff's edges.
        values = solve(solve(values)) if step < 2 else solve(values + half @ values)
    start = np.log(float(model.initial))
    near = np.argsort(np.abs(logs - start))[:4]
    return np.polyfit(logs[near] - start, values.reshape(regimes, -1)[model.regime, near], 3)[-1]


@pytest.fixture(scope="session")
def on_grid():
    """The value of a bond or a barrier option, by finite differences."""

    def value(model, trade):
        if trade.kind == "bond":
            return _expectation(model, trade.maturity, np.ones_like)
        sign, strike = 1 if trade.right == "call" else -1, float(trade.strike)

        def mean(**edge):
            def payoff(rates):
                return np.maximum(sign * (rates - strike), 0)

            return _expectation(model, trade.maturity, payoff, discounted=trade.discounted, **edge)

        out = mean(**{"high" if trade.direction == "up" else "low": float(trade.barrier)})
        return out if trade.knock == "out" else mean() - out

    return value
