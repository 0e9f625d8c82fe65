"""What a result says of itself: the bias of its steps, and why it is NaN."""

import json
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, command, command_json

import jaxcred as jc
from jaxcred.core.fields import Number, count, number
from jaxcred.core.status import status_of
from jaxcred.engine.alerts import Alert, held_alerts
from jaxcred.engine.model import Method, Model
from jaxcred.engine.pricers import Formula
from jaxcred.engine.resolve import resolve
from jaxcred.engine.routes import Route, register
from jaxcred.numerics.scan import Grid, make_grid


class Decay(Model):
    kind: ClassVar[str] = "decay"
    hazard: Number = number(above=0, below=50)


class Steps(Method):
    kind: ClassVar[str] = "steps"
    steps_per_year: int = count(default=50, at_most=1000)


class Stepped(Formula):
    """The chance of surviving a year, by Euler's method."""

    grid: Grid

    def figures(self, model, market):
        steps = self.grid.blocks * self.grid.substeps
        return {"value": (1 - model.hazard / steps) ** steps, "root": jnp.sqrt(9 - model.hazard)}

    def alerts(self, figures):
        alive = figures["value"]
        return [
            Alert(alive < 0.1, "Only {amount:.2f} survive.", alive),
            Alert(alive < 1e-6, "{label} survives.", 1, fatal=True, labels=("All", "Nobody")),
        ]


def stepped(model, trade, market, method):
    Alert(model.hazard < 0.01, "Hardly anybody defaults.").report()
    return Stepped(make_grid([1.0], method.steps_per_year))


register(Route(Decay, (jc.Tranche,), Steps, stepped))
TRADE = jc.Tranche(maturity=1.0, attachment=0.0, detachment=1.0)


def test_the_bias_of_a_price_and_of_its_greek_is_their_distance_from_the_limit():
    risk, plain = jc.greeks(Decay(hazard=0.5), TRADE, bias=True), jc.price(Decay(hazard=0.5), TRADE)
    assert plain.bias is None and plain.value == risk.price.value
    for figure, limit in ((risk.price, np.exp(-0.5)), (risk.model.hazard, -np.exp(-0.5))):
        assert float(figure.bias.value) == pytest.approx(float(figure.value) - limit, rel=0.01)
    with pytest.raises(jc.InputError, match="the finer run for the bias: steps_per_year"):
        jc.price(Decay(hazard=0.5), TRADE, method=Steps(steps_per_year=500), bias=True)


def test_a_method_with_no_steps_has_no_bias():
    found = jc.price(jc.Hazard(hazard=0.02), jc.CDS(maturity=1.0), jc.Market(rate=0.0), bias=True)
    assert found.bias.value == found.details["annuity"].bias.value == 0


JOB = """
[model]
kind = "ait-sahalia"
initial = 0.2
constant = -0.05
linear = -2.0
volatility = 0.02
volatility_power = 0.5
[product]
kind = "bond"
maturity = 1.0
[method]
paths = 1024
steps_per_year = 12
"""


@pytest.mark.slow
def test_the_command_gives_the_bias_of_a_simulation(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    found = command_json("price", tmp_path / "job.toml", "--bias")
    # Cox, Ingersoll and Ross's price of the bond.
    speed, level, root = 2.0, 0.025, np.sqrt(4 + 2 * 0.02**2)
    below = (root + speed) * np.expm1(root) + 2 * root
    scale = (2 * root * np.exp((root + speed) / 2) / below) ** (2 * speed * level / 0.02**2)
    error = found["value"] - scale * np.exp(-0.2 * 2 * np.expm1(root) / below)
    assert abs(error) > 20 * found["stderr"]
    assert_agree(jc.Result(**found["bias"]), error, within=0.05 * abs(error))
    assert "bias" in command("price", tmp_path / "job.toml", "--bias").stdout
    assert "bias" not in json.dumps(command_json("price", tmp_path / "job.toml"))


@pytest.mark.parametrize(
    "verb", [jc.price, lambda *x: jc.greeks(*x).price], ids=["price", "greeks"]
)
def test_a_status_tells_what_jit_and_vmap_kept_from_being_said(verb):
    hazards = np.array([0.5, -1.0, 0.001, 3.0, 20.0, 10.0])
    found = jax.jit(jax.vmap(lambda x: verb(Decay(hazard=x), TRADE)))(hazards)
    assert found.status.ok.tolist() == [True, False, True, True, False, False]
    assert np.isnan(found.value).tolist() == [False, True, False, False, True, False]
    errors, cautions = found.status.errors, found.status.warnings
    assert errors[1] == ["Decay: hazard must be a finite number above 0 and below 50."]
    assert errors[4] == ["Nobody survives."] and "no finite figure" in errors[5][0]
    assert cautions[:4] == [[], [], ["Hardly anybody defaults."], ["Only 0.05 survive."]]


def test_a_status_is_the_same_with_and_without_jit_and_can_be_differentiated():
    def run(hazard):
        return jc.price(Decay(hazard=hazard), TRADE)

    with pytest.warns(jc.JaxcredWarning, match="Only 0.05"):
        plain = run(3.0)
    jax.tree.map(np.testing.assert_allclose, plain, jax.jit(run)(3.0))
    assert float(jax.jacrev(run)(0.5).value) == pytest.approx(-(0.99**49))
    with pytest.raises(jc.InputError, match="no text inside"):
        jax.jit(lambda hazard: run(hazard).status.errors)(0.5)


@pytest.mark.inner
def test_a_factor_too_fast_for_the_step_is_in_the_status_under_jit():
    trade = jc.ForwardTranche(start=0.5, maturity=1.0, attachment=0.0, detachment=0.1)

    def status(reversion):
        factor = jc.LogOU(reversion=reversion, volatility=1.0)
        with held_alerts() as held:
            resolve(jc.SLI(jc.LocalIntensity(names=3, rate=1.5), factor), trade, jc.Market(), None)
        return status_of([alert.finding() for alert in held])

    slow, (fast,) = jax.jit(jax.vmap(status))(np.array([1.0, 200.0])).warnings
    assert slow == [] and "steps_per_year to 200" in fast
