"""The hedge that leaves the least variance under an SLI model, from the lattice."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.result import Result
from jaxcred.engine.resolve import checked_inputs, resolve, undated
from jaxcred.engine.summary import check_run
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.loss.chain.fokker_planck import JointLaw, local_flow, solve_with_factor
from jaxcred.models.loss.methods import Lattice
from jaxcred.models.loss.model import SLI
from jaxcred.models.loss.solvers.lattice import LatticePricer, stray_of
from jaxcred.models.loss.solvers.plan import LocalOnGrid, LossPlan
from jaxcred.models.loss.trades.valuation import CountLaws
from jaxcred.products.base import Book, Product, trades_of
from jaxcred.products.swaps import Tranche
from jaxcred.runtime.programs import compiled
from jaxcred.runtime.tracing import full_precision

#: Each instrument is given an independent noise, of this share of its standard deviation.
#: Without it, instruments that are almost alike would be held in vast amounts against each other.
_IDIOSYNCRATIC_NOISE = 0.02
#: Up to a quarter, so that at most one coupon falls within it.
_LONGEST_HORIZON = 0.25

States = Float[Array, "trades levels nodes"]


@full_precision
def least_variance_hedge(
    model: SLI,
    trade: Product,
    instruments: Sequence[Product],
    market: Market | None = None,
    *,
    horizon: float = 1 / 12,
    method: Lattice | None = None,
) -> Result:
    """How much of each instrument to sell, so that the P&L over a horizon has the least variance.

    The P&L is the model's own: that of the factor's moves and of defaults, with payments included.
    It is regressed on the instruments' P&L over the joint law of the count and the factor.

    Args:
        model: The dynamics, at best fitted to options.
        trade: What is held, which may be a `Book`.
        instruments: Indices, tranches, forward tranches or options. The answer is in multiples of
            each, as it is given here.
        market: The trade date and the discounting.
        horizon: In years: at most a quarter, and before any expiry or reset of strikes.
        method: The lattice's settings.

    Returns:
        The amounts. The details `risk` and `hedged_risk` are the standard deviations of the P&L.

    Examples:
        >>> model = jc.SLI(jc.LocalIntensity(names=20, rate=1.0), jc.JumpDiffusion())
        >>> equity = jc.Tranche(maturity=2.0, attachment=0.0, detachment=0.1)
        >>> market = jc.Market(rate=0.03)
        >>> hedge = jc.least_variance_hedge(model, equity, [jc.Index(maturity=2.0)], market)
        >>> print(hedge.details["hedged_risk"].value < hedge.details["risk"].value / 2)
        True
    """
    model, market = checked_inputs(model, market, method)
    if not isinstance(model, SLI):
        raise InputError(f"is a {model.kind} model. Give an SLI model.", key="model")
    if not isinstance(horizon, float | int) or not 1e-3 <= horizon <= _LONGEST_HORIZON:
        raise InputError(f"is {horizon!r}. Give 0.001 to {_LONGEST_HORIZON} years.", key="horizon")
    instruments = list(instruments) if isinstance(instruments, Sequence) else []
    if not instruments or any(isinstance(x, Book) for x in instruments):
        raise InputError("must be a list of one or more single trades.", key="instruments")
    # The last trade only puts the horizon on the grid.
    marker = Tranche(maturity=float(horizon), attachment=0.0, detachment=1.0)
    book = Book([*trades_of(trade), *instruments, marker])
    pricer = resolve(model, book, market, method or Lattice())
    if not isinstance(pricer, LatticePricer):
        raise InputError("must be a Lattice.", key="method")
    edge = int(pricer.plan.timeline.grid.blocks_ending_at(horizon)) + 1
    if edge > min([edge, *pricer.plan.trades.expiries, *pricer.plan.trades.resets]):
        raise InputError("is past an expiry or a reset of strikes. Shorten it.", key="horizon")
    hedge, stray = _regress(
        pricer.without_greeks(), *undated(model, market), edge, len(instruments)
    )
    return check_run(hedge, pricer.alerts({"_stray": stray}), (model, book, market))


@compiled
def _regress(
    pricer: LatticePricer, model: SLI, rate_quotes: RateQuotes, edge: int, instruments: int
) -> tuple[Result, Array]:
    """The hedge over the horizon that ends at `edge`, and the lattice's error from `stray_of`.

    The pricer's book lists the trades held, then the `instruments`, then the horizon's marker.
    """
    discounting = rate_quotes.curve()
    local = pricer.plan.local(model, discounting)
    grid, laws = local.transitions.grid, local.transitions.edge_laws()
    assert local.factor is not None
    nodes = local.factor.nodes(pricer.nodes, grid.edges[-1])
    solution = solve_with_factor(nodes, local_flow(local.transitions), grid)
    values = _values_at(edge, solution, pricer.plan, local, model, discounting)[:-1]
    values = jnp.vstack([values[:-instruments].sum(0)[None], values[-instruments:]])
    mass = laws[edge][:, None] * solution.factor_laws[edge]
    moves = values - (values * mass).sum((1, 2), keepdims=True) / mass.sum()
    covariance = jnp.einsum("axn,xn,bxn->ab", moves, mass, moves)
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance)[1:], 1e-200))
    correlation = covariance[1:, 1:] / scale / scale[:, None] + _IDIOSYNCRATIC_NOISE**2 * jnp.eye(
        instruments
    )
    amounts = jnp.linalg.solve(correlation, covariance[0, 1:] / scale) / scale
    held = jnp.append(1.0, -amounts)
    variances = {"risk": covariance[0, 0], "hedged_risk": held @ covariance @ held}
    details = {
        name: Result(jnp.sqrt(jnp.maximum(x, 0)), jnp.zeros(())) for name, x in variances.items()
    }
    return Result(amounts, jnp.zeros_like(amounts), details), stray_of(solution, laws)


def _values_at(
    edge: int,
    solution: JointLaw,
    plan: LossPlan,
    local: LocalOnGrid,
    model: SLI,
    discounting: DiscountCurve,
) -> States:
    """Each trade's value at an edge, by count and factor node, up to a constant.

    A value is linear in the laws and the options' values that a method computes. So its derivatives
    to them are its payments at each edge and count, and its position in each option.
    """
    trades, (edges, levels) = plan.trades, solution.factor_laws.shape[:2]

    def values(laws: Array, options: Array) -> Array:
        return plan.figures(CountLaws(laws, options), local, model, discounting)["trades"]

    laws = jnp.zeros((1 + len(trades.resets), edges, trades.since_start.cells))
    payments, positions = jax.jacrev(values, (0, 1))(laws, local.options)
    today = payments[:, 0, :, :levels]
    # What is paid before the edge is taken to depend on the count at the edge.
    states = jax.vmap(lambda x: solution.value(x, edge) + x[:edge].sum(0)[:, None])(today)

    def rolled_back(value: Array, later: int) -> Array:
        """The mean at `edge` of a value by count and node at the edge `later`."""
        return solution.roll_back(value, jnp.zeros((later - edge, levels)), edge)

    for row, expiry in enumerate(trades.expiries):
        exercise = jnp.maximum(solution.value(local.payments[row], expiry), 0)
        states += positions[:, row, 0, None, None] * rolled_back(exercise, expiry)
    mass_shape = states.shape[1:]
    by_pair = jax.linear_transpose(trades.since_start.from_joint, jnp.zeros((levels, levels)))
    for row, reset in enumerate(trades.resets, 1):

        def since(cell_payments: Array, reset: int = reset) -> Array:
            """The value at `edge` of payments that depend on the defaults since `reset`."""
            from_each_count = jax.vmap(by_pair)(cell_payments)[0]
            by_start = jax.vmap(lambda x: solution.value(x, reset), 1)(from_each_count)
            return rolled_back(by_start[np.arange(levels), np.arange(levels)], reset)

        def if_held(cell_payments: Array, since: Callable[[Array], Array] = since) -> Array:
            return jax.lax.cond(
                cell_payments.any(), since, lambda _: jnp.zeros(mass_shape), cell_payments
            )

        states += jax.lax.map(if_held, payments[:, row])
    return states
