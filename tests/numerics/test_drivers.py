"""The draws, the time grid, the optimiser and the sum over replicas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxcred.numerics import draws, sobol
from jaxcred.numerics.gradients import ramp
from jaxcred.numerics.optimise import Expansion, minimise
from jaxcred.numerics.scan import make_grid, scan_steps

KEY = draws.replica_keys(jax.random.key(0), 1)[0]


def test_draws_have_their_laws():
    uniform, shock = draws.uniform_and_shock(KEY, (200_001,))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.kstest(draws.normal(KEY, (200_001,)), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(uniform, shock)[0, 1]) < 4 / np.sqrt(200_001)
    values = np.unique(shock)
    np.testing.assert_allclose(
        [(values**power).mean() for power in range(1, 6)], [0, 1, 0, 3, 0], atol=1e-12
    )


@pytest.mark.inner
def test_the_march_lands_on_every_date_with_no_step_too_long():
    dates = [0.13, 1.0, 1.0 + 1e-9, 7.3]
    grid = make_grid(dates, 52)

    def step(state, now):
        return now.time + now.length, jnp.maximum(state[1], now.length)

    (_, longest), reached = scan_steps(
        step, (0.0, 0.0), grid, close=lambda state, _: (state, state[0])
    )
    np.testing.assert_allclose(reached[grid.blocks_ending_at(dates)], dates, atol=1e-8)
    assert 1 / 60 < longest <= 1 / 52


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def newtons(x):
    value, gradient = jax.value_and_grad(rosenbrock)(x)
    return Expansion(value, gradient, lambda: jax.hessian(rosenbrock)(x) + 1e-3 * jnp.eye(2))


@pytest.mark.parametrize("expand", [None, newtons])
@pytest.mark.inner
def test_the_optimiser_finds_the_minimum_or_says_that_it_has_not(expand):
    run = jax.jit(
        lambda steps: minimise(
            rosenbrock, jnp.array([-1.2, 1.0]), tolerance=1e-9, expand=expand, max_steps=steps
        )
    )
    assert run(200).converged and not run(3).converged
    np.testing.assert_allclose(
        run(200).point, optimize.minimize(optimize.rosen, [0, 0], tol=1e-9).x, atol=1e-4
    )


def test_the_second_derivative_of_a_call_is_the_density_at_its_strike():
    sample = draws.normal(KEY, (400_000,))
    gamma = jax.hessian(lambda shift: ramp(sample + shift, 0.1).mean())(0.5)
    assert gamma == pytest.approx(
        stats.norm.pdf(0.5), abs=4 * np.sqrt(0.35 * 2 / 3 / 0.1 / 400_000)
    )


def test_sobol_paths_are_standard_normal_and_cut_the_noise_of_an_average():
    def normals(key):
        return sobol.paired_block_normals(key, 12, 512)

    paths = jax.jit(jax.vmap(normals))(draws.replica_keys(jax.random.key(1), 64))[:, :, :256]
    covariance = np.cov(paths.transpose(1, 0, 2).reshape(12, -1))
    np.testing.assert_allclose(covariance, np.eye(12), atol=4 * np.sqrt(2 / paths[:, 0].size))
    squares = paths.sum(1) ** 2 / 12
    assert squares.mean(1).std() < 0.5 * np.sqrt(2 / 256)
