"""Pickling, `deepcopy` and `jax.tree.map` change nothing, for every public class."""

import copy
import dataclasses
import inspect
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from audit.cases import nodes_in
from audit.specimens import MARKETS, PRODUCTS, SPECIMENS

import jaxcred as jc
from jaxcred.engine.model import Method

COPIES = {
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "deepcopy": copy.deepcopy,
    "tree.map": lambda x: jax.tree.map(lambda y: y * 1 if eqx.is_array(y) else y, x),
    "to the host": jax.device_get,
}
CLASSES = {x: getattr(jc, x) for x in jc.__all__ if inspect.isclass(getattr(jc, x))}
MARKET, TRADE = jc.Market(rate=0.03), jc.CDS(maturity=5.0, running=0.05)


def spreads(recovery):
    return jc.Spreads(names=["a"], maturities=[5.0], quoted=[[0.01]], recovery=recovery)


@pytest.fixture(scope="module")
def instances():
    """Every input of the audit, and one of each other class."""
    model = jc.Hazard(spreads=spreads([0.1]))
    greeks = jc.greeks(model, TRADE, MARKET)
    inputs = [
        [specimen.model for specimen in SPECIMENS],
        PRODUCTS,
        MARKETS,
        jc.Book(PRODUCTS[:2], ids=["first", "second"]),
        jc.Prices(PRODUCTS[:1], [0.1]),
        jc.RateHistory(rates=np.linspace(0.01, 0.02, 40), per_year=12),
        [cls() for cls in CLASSES.values() if issubclass(cls, Method)],
    ]
    return [
        *nodes_in(inputs),
        *(greeks, greeks.price, greeks.price.status),
        jc.calibrate(jc.Hazard(), spreads([0.1]), MARKET),
        jc.Risk(1.0, {"value": 1.0}, {"trades": {"value": np.ones(1)}}, ["5Y"]),
        jc.InputError("is wrong.", key="rate", place="job.toml"),
        *(jc.JaxcredWarning("Take care."), jc.FitWarning("It misses.")),
    ]


def contents(item):
    """All that an object holds, whether or not it is a pytree."""
    attributes = {name: x for name, x in vars(item).items() if not name.startswith("__")}
    leaves, structure = jax.tree.flatten((getattr(item, "args", ()), attributes))
    return type(item), structure, [np.asarray(x).tolist() if eqx.is_array(x) else x for x in leaves]


def test_every_public_class_has_an_instance(instances):
    assert set(CLASSES.values()) - set(map(type, instances)) == set()


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_a_copy_holds_the_same_and_is_remade_the_same(instances, copied):
    for original in instances:
        twin = copied(original)
        assert contents(twin) == contents(original)
        if getattr(original, "spreads", None) is not None and not isinstance(original, jc.Greeks):
            recovery = np.full(len(original.spreads), 0.27)
            other = dataclasses.replace(original.spreads, recovery=recovery)
            first, second = (dataclasses.replace(x, spreads=other) for x in (original, twin))
            assert contents(first) == contents(second)


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize(
    ("before", "given", "after"), [([0.1], None, 0.6), (None, None, 0.6), (None, 0.4, 0.4)]
)
def test_a_copy_knows_whether_its_recovery_was_given(copied, before, given, after):
    model = copied(jc.Hazard(spreads=spreads(before), recovery=given))
    moved = dataclasses.replace(model, spreads=spreads([0.6]))
    fresh = jc.Hazard(spreads=spreads([0.6]), recovery=given)
    assert np.asarray(moved.recovery).item() == after
    assert jc.price(moved, TRADE, MARKET).value == jc.price(fresh, TRADE, MARKET).value


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize(("given", "after"), [({}, 0.6), ({"recovery": 0.4}, 0.4)])
def test_so_does_an_obligor(copied, given, after):
    firm = copied(jc.Obligor(initial=0.02, drift=0.01, reversion=0.5, volatility=0.1, **given))
    model = jc.JumpIntensities(
        names=firm, investor=firm, counterparty=firm, common_rate=0, spreads=spreads([0.6])
    )
    assert np.asarray(model.names.recovery).item() == after


def test_a_recovery_that_is_given_with_the_spreads_stays_even_at_its_old_value():
    old = spreads([0.1])
    moved = dataclasses.replace(
        jc.Hazard(spreads=old), spreads=spreads([0.6]), recovery=old.recovery
    )
    assert moved.recovery.tolist() == [0.1]


def test_a_given_and_a_default_recovery_have_one_structure():
    models = jc.Hazard(hazard=0.01), jc.Hazard(hazard=0.01, recovery=0.3)
    assert jax.tree.map(lambda *x: np.stack(x), *models).recovery.tolist() == [0.4, 0.3]


def test_a_status_keeps_its_text_in_a_process_that_never_met_it(monkeypatch):
    def run(recovery):
        return jc.price(jc.Hazard(hazard=0.01, recovery=recovery), TRADE, MARKET).status

    sent = pickle.dumps(jax.jit(run)(40.0))
    monkeypatch.setattr("jaxcred.core.status._MESSAGES", {})
    assert "recovery must be" in pickle.loads(sent).errors[0]
