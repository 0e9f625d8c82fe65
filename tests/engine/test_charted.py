"""What a report draws comes from the price's own paths, and so agrees with it exactly."""

import dataclasses
from importlib.resources import files

import numpy as np
import pytest

import jaxcred as jc
from jaxcred.engine.reporting import price_for_report
from jaxcred.engine.routes import profile_model
from jaxcred.io.jobs import read_job

pytestmark = pytest.mark.slow


def run(example):
    job = read_job(files("jaxcred") / "examples" / f"{example}.toml")
    inputs = job.model, job.product, job.market
    result, charted = price_for_report(*inputs, job.method, 0)
    return job, result, profile_model(*inputs, job.method, charted)


def test_a_baskets_trigger():
    job, result, profile = run("contagion-basket")
    wanted = float(result.details["trigger_probability"].value)
    assert profile.by_order[job.product.order][-1] == pytest.approx(wanted, rel=1e-6)


def test_the_tail_of_a_large_pool_adds_up_to_its_call():
    job, result, profile = run("large-pool-loss-call")
    levels = np.linspace(float(job.product.strike), 1, 2000)
    call = np.trapezoid(np.interp(levels, profile.levels, profile.tails[-1]), levels)
    discount = job.market.discount(profile.times[-1])
    assert call * discount == pytest.approx(float(result.value), rel=0.01)


def test_a_short_rates_yield_and_its_percentiles():
    job, result, profile = run("ait-sahalia-bond")
    assert profile.yields[-1] == pytest.approx(float(result.details["yield"].value), rel=1e-9)
    method = dataclasses.replace(job.method, paths=4096)
    rates = jc.simulate(job.model, [profile.times[-1]], job.market, method=method)["rate"]
    for percent, bounds in profile.percentiles.items():
        share = percent / 100
        stderr = np.sqrt(2 * share * (1 - share) / len(rates))
        assert np.mean(rates < bounds[-1]) == pytest.approx(share, abs=4 * stderr)
