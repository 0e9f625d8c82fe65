"""A recovery that came with spreads goes with them, and one that was given stays."""

import dataclasses
import pickle

import equinox as eqx
import numpy as np
import pytest

import jaxcred as jc
from jaxcred.models.counterparty.model import warn_of_two_recoveries, with_recovery
from jaxcred.models.single_name.fitting import with_spreads


def spreads(recovery, names="ab"):
    quoted = np.full((len(names), 1), 0.01)
    return jc.Spreads(names=list(names), maturities=[5.0], quoted=quoted, recovery=recovery)


@pytest.mark.parametrize("change", [with_spreads, lambda m, s: dataclasses.replace(m, spreads=s)])
@pytest.mark.parametrize("before", [None, [0.1, 0.3]])
@pytest.mark.parametrize("after", [None, [0.2, 0.25, 0.3]])
def test_new_spreads_bring_their_own(change, before, after):
    old = dataclasses.replace(
        jc.GaussianCopula(spreads=spreads(before), correlation=0.3), correlation=0.2
    )
    np.testing.assert_allclose(change(old, spreads(after, "abc")).recovery, after or 0.4)


def test_a_saved_model_lets_go_of_its_file(tmp_path):
    jc.save(jc.Hazard(spreads=spreads([0.1, 0.3])), tmp_path / "model.json")
    model = dataclasses.replace(jc.load(tmp_path / "model.json"), spreads=spreads([0.2, 0.25]))
    np.testing.assert_allclose(model.recovery, [0.2, 0.25])


def test_a_recovery_that_was_given_stays():
    old, new = jc.Hazard(spreads=spreads([0.1, 0.3])), spreads([0.2, 0.25])
    np.testing.assert_allclose(jc.Hazard(spreads=new, recovery=old.recovery).recovery, [0.1, 0.3])
    np.testing.assert_allclose(
        dataclasses.replace(old, spreads=None, hazard=0.01).recovery, [0.1, 0.3]
    )
    with pytest.warns(jc.JaxcredWarning, match="for 2 of 2 names"):
        assert with_spreads(jc.Hazard(spreads=spreads(None), recovery=0.4), new).recovery == 0.4


def test_spreads_swapped_behind_the_constructor_are_refused():
    model = eqx.tree_at(
        lambda m: m.spreads, jc.Hazard(spreads=spreads([0.1, 0.3])), spreads([0.2, 0.25])
    )
    with pytest.raises(jc.InputError, match="recovery: came with other spreads"):
        jc.price(model, jc.Index(maturity=5.0), jc.Market(rate=0.0))


def test_the_counterparty_family_has_the_same_precedence():
    dynamics = {"initial": 0.02, "drift": 0.01, "reversion": 0.5, "volatility": 0.1}
    fitted = with_recovery(jc.Obligor(**dynamics), spreads([0.1, 0.3]), [0, 1])
    np.testing.assert_allclose(fitted.recovery, [0.1, 0.3])
    assert (
        with_recovery(dataclasses.replace(fitted, drift=0.02), spreads(None), [0, 1]).recovery
        == 0.4
    )
    given = jc.Obligor(**dynamics, recovery=0.4)
    model = jc.JumpIntensities(
        names=given, investor=given, counterparty=given, common_rate=0, spreads=spreads([0.1, 0.3])
    )
    with pytest.warns(jc.JaxcredWarning, match="that was given replaces"):
        warn_of_two_recoveries(model)
    assert model.names.recovery == 0.4


def test_a_given_recovery_stays_though_one_day_s_table_has_the_same():
    model = jc.Hazard(spreads=spreads([0.6, 0.6]), recovery=[0.25, 0.25])
    for recovery in (0.25, 0.6):
        model = dataclasses.replace(model, spreads=spreads([recovery] * 2))
    np.testing.assert_allclose(model.recovery, 0.25)


def test_a_stale_recovery_is_not_saved(tmp_path):
    model = eqx.tree_at(
        lambda m: m.spreads, jc.Hazard(spreads=spreads([0.1, 0.3])), spreads([0.2, 0.25])
    )
    with pytest.raises(jc.InputError, match="recovery: came with other spreads"):
        jc.save(model, tmp_path / "model.json")


def test_a_pickle_without_the_record_of_a_default_still_opens():
    model = jc.Hazard(spreads=spreads([0.1, 0.3]))
    del vars(model)["_implied"]
    moved = dataclasses.replace(pickle.loads(pickle.dumps(model)), spreads=spreads([0.2, 0.25]))
    np.testing.assert_allclose(moved.recovery, [0.1, 0.3])
