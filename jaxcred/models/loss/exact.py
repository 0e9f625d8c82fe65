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
from jaxcred.models.loss.hedging import LossPricer
from jaxcred.models.loss.plan import make_plan
from jaxcred.models.loss.pool import SinceStart
from jaxcred.models.loss.valuation import CountLaws
from jaxcred.products.base import Figures, Product


def local_laws(
    transitions: Transitions, resets: tuple[int, ...], since_start: SinceStart
) -> Float[Array, "1+resets edges cells"]:
    """The laws of the count since today and since each reset, under the local intensity."""
    laws = transitions.edge_laws()
    today = since_start.from_today(laws)

    def since(reset: Array) -> Array:
        def block(joint: Array, inputs: tuple[Array, Array, ChainStep]) -> tuple[Array, Array]:
            index, kernel, steps = inputs

            def step(joint: Array, step: ChainStep) -> tuple[Array, None]:
                return step.forward(transitions.bases[kernel], joint), None

            joint = lax.cond(index >= reset, lambda: lax.scan(step, joint, steps)[0], lambda: joint)
            return joint, since_start.from_joint(joint)

        inputs = (jnp.arange(len(laws) - 1), transitions.kernel, transitions.steps)
        return jnp.vstack(
            [today[0], lax.scan(jax.checkpoint(block), jnp.diag(laws[reset]), inputs)[1]]
        )

    return jnp.vstack([today[None], lax.map(since, np.array(resets))]) if resets else today[None]


class ExactPricer(LossPricer, Formula):
    def figures(self, model: Any, market: Market) -> Figures:
        local, trades = self.plan.local(model, market), self.plan.trades
        found = CountLaws(
            local_laws(local.transitions, trades.resets, trades.since_start), local.options
        )
        return self.plan.figures(found, local, model, market)

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.plan.alerts()


def resolve_exact(model: Model, product: Product, market: Market, method: Exact) -> ExactPricer:
    return ExactPricer(make_plan(model, product, market))
