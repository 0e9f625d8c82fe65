"""The `exact` method: the forward equation, solved from date to date."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Exact, Model
from jaxcred.engine.pricers import Formula
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.loss.chain.losses import SinceStart
from jaxcred.models.loss.chain.transitions import ChainStep, Transitions
from jaxcred.models.loss.solvers.hedging import LossPricer
from jaxcred.models.loss.solvers.plan import make_plan
from jaxcred.models.loss.trades.valuation import CountLaws
from jaxcred.products.base import Figures, Product


def local_laws(
    transitions: Transitions, resets: tuple[int, ...] | Array | np.ndarray, since_start: SinceStart
) -> Float[Array, "1+resets edges cells"]:
    """The laws of the defaults since today and since each reset, under the local intensity.

    `resets` holds edges of the grid. Up to its reset, a row has counted no defaults.
    """
    if not len(resets):
        return since_start.from_today(transitions.edge_laws())[None]
    blocks = transitions.by_block()
    laws, steps = blocks.edge_laws(), jax.tree.map(lambda x: x[:, 0], blocks.steps)
    today = since_start.from_today(laws)

    def since(reset: Array) -> Array:
        def block(joint: Array, inputs: tuple[Array, Array, ChainStep]) -> tuple[Array, Array]:
            index, kernel, step = inputs
            moved = functools.partial(step.forward, blocks.bases[kernel])
            joint = lax.cond(index >= reset, moved, lambda joint: joint, joint)
            return joint, since_start.from_joint(joint)

        inputs = (jnp.arange(len(laws) - 1), blocks.kernel, steps)
        return jnp.vstack(
            [today[0], lax.scan(jax.checkpoint(block), jnp.diag(laws[reset]), inputs)[1]]
        )

    return jnp.vstack([today[None], lax.map(since, jnp.asarray(resets))])


class ExactPricer(LossPricer, Formula):
    """Prices under the local intensity, from the chain's exact transitions."""

    def figures(self, model: Model, discounting: DiscountCurve) -> Figures:
        """Those of `LossPlan.figures`: present values, for each trade's notional and side."""
        local, trades = self.plan.local(model, discounting), self.plan.trades
        computed = CountLaws(
            local_laws(local.transitions, trades.resets, trades.since_start), local.options
        )
        return self.plan.figures(computed, local, model, discounting)

    def steps_per_year(self) -> None:
        return None

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.plan.alerts()


def resolve_exact(model: Model, product: Product, market: Market, method: Exact) -> ExactPricer:
    return ExactPricer(make_plan(model, product, market))
