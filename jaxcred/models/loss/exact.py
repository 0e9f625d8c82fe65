"""The `exact` method: the forward equation, solved from date to date."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Exact, Model
from jaxcred.engine.pricers import Formula
from jaxcred.market.market import Market
from jaxcred.models.loss.chain import ChainStep, Transitions
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.plan import LossPlan, make_plan
from jaxcred.models.loss.trades import CountLaws
from jaxcred.products.base import Figures, Product


def increments(joint: Float[Array, "levels levels"]) -> Float[Array, " levels"]:
    """The law of y − x, from the joint law of an earlier count x and a later one y."""
    levels = len(joint)
    # Read with one more column per row, each diagonal becomes a column. What wraps round is zero.
    return jnp.pad(jnp.triu(joint).ravel(), (0, levels)).reshape(levels, levels + 1).sum(0)[:levels]


def local_laws(
    transitions: Transitions, resets: tuple[int, ...]
) -> Float[Array, "1+resets edges levels"]:
    """The laws of the count since today and since each reset, under the local intensity."""
    laws = transitions.edge_laws()

    def since(reset: Array) -> Array:
        def block(joint: Array, inputs: tuple[Array, Array, ChainStep]) -> tuple[Array, Array]:
            index, kernel, steps = inputs

            def step(joint: Array, step: ChainStep) -> tuple[Array, None]:
                return step.forward(transitions.bases[kernel], joint), None

            joint = lax.cond(index >= reset, lambda: lax.scan(step, joint, steps)[0], lambda: joint)
            return joint, increments(joint)

        inputs = (jnp.arange(len(laws) - 1), transitions.kernel, transitions.steps)
        return jnp.vstack(
            [laws[0], lax.scan(jax.checkpoint(block), jnp.diag(laws[reset]), inputs)[1]]
        )

    return jnp.concatenate([laws[None], lax.map(since, np.array(resets))]) if resets else laws[None]


class ExactPricer(Formula):
    plan: LossPlan

    def figures(self, model: Any, market: Market) -> Figures:
        local, trades = self.plan.local(model, market), self.plan.trades
        found = CountLaws(local_laws(local.transitions, trades.resets), local.options)
        return trades.figures(found, parts_of(model)[0], market)

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.plan.intensity.alerts()


def resolve_exact(model: Model, product: Product, market: Market, method: Exact) -> ExactPricer:
    return ExactPricer(make_plan(model, product, market))
