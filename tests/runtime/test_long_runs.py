"""A process that lives long or forks, and a JAX that lacks one of our internals."""

import datetime
import gc
import multiprocessing
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import compilations

import jaxcred as jc
from jaxcred.runtime import internals, programs
from jaxcred.runtime.programs import compiled_light

MARKET = jc.Market(rate=0.0)


class Label:
    """A static argument, which lives as long as any program or trace that it keys."""


@compiled_light
def doubled(x, label):
    return 2 * x


@pytest.fixture
def no_programs(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())


def labels_alive_after(count):
    alive = weakref.WeakSet()
    for _ in range(count):
        alive.add(label := Label())
        assert doubled(np.ones(()), label) == 2
    del label
    gc.collect()
    return len(alive)


def test_a_program_that_is_dropped_takes_its_trace_along(no_programs, monkeypatch):
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 3)
    assert labels_alive_after(8) == 3


def test_programs_are_dropped_before_the_memory_maps_run_out(no_programs, monkeypatch):
    monkeypatch.setattr(programs, "memory_maps", lambda: 60_000)
    assert labels_alive_after(8) <= 2


def test_the_same_days_of_later_years_share_their_programs():
    model = jc.Hazard(spreads=jc.read_spreads({"name": ["Ash"], "1Y": [80], "5Y": [120]}))

    def price(year):
        market = jc.Market(trade_date=datetime.date(year, 4, 14), rate=0.03)
        return jc.price(model, jc.CDS(maturity="5Y", running=0.01), market)

    price(2016)
    with compilations() as names:
        assert len({float(price(year).value) for year in range(2017, 2027)}) > 1
    assert len(names) <= 1  # a maturity on a weekend can add a piece to the legs


def expected_loss(rate):
    model = jc.LocalIntensity(names=10, rate=rate)
    return float(jc.price(model, jc.Index(maturity=1.0), MARKET).value)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    expected_loss(1.0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        outcome = pool.apply_async(expected_loss, (2.0,))
        with pytest.raises(RuntimeError, match='get_context\\("spawn"\\)'):
            outcome.get(timeout=60)


@pytest.mark.parametrize("missing", ["trace_state", "eval_context", "serialize_executable"])
def test_a_missing_internal_changes_no_price(missing, no_programs, monkeypatch):
    monkeypatch.setattr(internals, missing, None)
    assert expected_loss(1.0) == pytest.approx(0.6 * -np.expm1(-0.1))
    assert bool(programs._programs) == (missing == "serialize_executable")


def test_a_derivative_that_would_be_lost_without_an_internal_is_refused(monkeypatch):
    def value(scale):
        trade = jc.PathPayoff(maturity=1.0, dates=[1.0], payoff=lambda x: scale * jnp.sum(x))
        return jc.price(jc.LocalIntensity(names=10, rate=1.0), trade, MARKET).value

    monkeypatch.setattr(internals, "eval_jaxpr", None)
    with pytest.raises(jc.InputError, match="Equinox module"):
        jax.grad(value)(1.0)


def test_this_jax_has_every_internal():
    assert [name for name, x in vars(internals).items() if x is None and name[0] != "_"] == []


@pytest.mark.filterwarnings("error")
def test_numpy_arrays_go_into_a_float32_program_without_a_warning():
    with jax.enable_x64(False):
        assert doubled(np.ones(2), "float32").dtype == np.float32
