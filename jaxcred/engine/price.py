"""The verb `price`."""

from collections.abc import Callable

from jaxtyping import PRNGKeyArray, PyTree

from jaxcred.core.progress import announce
from jaxcred.core.result import Result
from jaxcred.engine.alerts import Alert, held_alerts, without_labels
from jaxcred.engine.bias import Attempt, Output, with_bias
from jaxcred.engine.charted import Charted, charted_in
from jaxcred.engine.model import Method, Model
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.resolve import checked_inputs, default_method, resolve, undated
from jaxcred.engine.summary import check_run, price_in, summarise_exact, summarise_samples
from jaxcred.errors import InputError
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.numerics.draws import as_key, replica_keys
from jaxcred.numerics.replicas import Batch, map_replicas, on_devices
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.meshes import on_callers_mesh
from jaxcred.runtime.programs import compiled, side_by_side
from jaxcred.runtime.tracing import full_precision, is_traced


@full_precision
def price(
    model: Model,
    product: Product,
    market: Market | None = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | int = 0,
    bias: bool = False,
) -> Result:
    """The value of a product, with its standard error and its details.

    A trade's value is today's, in the unit of its `notional`, and to its `side`: by default the
    protection buyer or the option's holder. A `Book`'s is the sum over its trades. Each product
    lists its details, and says if its value means something else.

    This is a pure function: `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian` may wrap it. Under
    `jit` or `vmap` it cannot raise on a number that is out of range, and returns NaN instead.
    The result's `status` then says why.

    Args:
        model: The dynamics.
        product: The contract, or a `Book` of them.
        market: The trade date and the discounting, where the product needs them.
        method: How to compute. Every pair of model and product has a default.
        key: A JAX key or a seed, for methods that simulate.
        bias: Also estimate what the method's steps add to each figure, from a second run with
            finer ones. That takes five to ten times as long.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> result = jc.price(model, jc.Index(maturity=2.0, running=0.01), market)
        >>> print(f"{result.value:.4f} ± {result.stderr:.4f}")
        0.0370 ± 0.0000
    """
    return resolve_and_run(run_pricer, model, product, market, method, key, bias)[0]


def resolve_and_run(
    run: Callable[[Pricer, Model, Market, PRNGKeyArray], tuple[Output, list[Alert]]],
    model: Model,
    product: Product,
    market: Market | None,
    method: Method | None,
    key: PRNGKeyArray | int,
    bias: bool,
    charts: bool = False,
) -> tuple[Output, Charted]:
    """What `price` and `greeks` do around `run`: check, resolve, add the bias, and report alerts.

    Returns the output of `run` with its status, and the figures for a report's charts. Those are
    empty unless `charts` is true.
    """
    if not isinstance(bias, bool):
        raise InputError(f"is {bias!r}. Give True or False.", key="bias")

    def checked_run(
        model: Model, product: Product, market: Market | None, key: PRNGKeyArray
    ) -> tuple[Output, Charted]:
        model, market = checked_inputs(model, market, method)

        def run_by(method: Method | None, key: PRNGKeyArray) -> Attempt[Output]:
            with held_alerts() as held:
                pricer = resolve(model, product, market, method)
            pricer = pricer.for_charts(model, product) if charts else pricer
            bare, labelled = without_labels(pricer)
            output, alerts = run(bare, model, market, key)
            return Attempt(output, held + labelled(alerts), pricer)

        attempt = run_by(method, key)
        if bias:
            attempt = with_bias(attempt, run_by, method or default_method(model, product), key)
        charted = charted_in(price_in(attempt.output)) if charts else {}
        return check_run(attempt.output, attempt.alerts, (model, product, market)), charted

    return on_callers_mesh(checked_run, model, product, market, as_key(key))


def run_pricer(
    pricer: Pricer, model: Model, market: Market, key: PRNGKeyArray
) -> tuple[Result, list[Alert]]:
    """The price from a resolved pricer, and the alerts still to be reported."""
    return run_price(pricer, *undated(model, market), key, is_traced((model, market)))


def run_price(
    pricer: Pricer, model: Model, rate_quotes: RateQuotes, key: PRNGKeyArray, with_greeks: bool
) -> tuple[Result, list[Alert]]:
    """`run_pricer` on the inputs that `undated` gives.

    `with_greeks` says whether a caller may be differentiating them. If not, the work and the alerts
    that concern only derivatives are left out.
    """
    if with_greeks:
        return run_undated(pricer, model, rate_quotes, key)
    result, alerts = run_undated(pricer.without_greeks(), model, rate_quotes, key)
    return result, [alert for alert in alerts if not alert.of_greeks]


def run_undated(
    pricer: Pricer, model: Model, rate_quotes: RateQuotes, key: PRNGKeyArray
) -> tuple[Result, list[Alert]]:
    """Evaluate a formula, or simulate and average the replicas of a sampler."""
    if not isinstance(pricer, Sampler):
        assert isinstance(pricer, Formula)
        announce("Pricing")
        return _evaluate(pricer, model, rate_quotes)

    def simulate() -> tuple[Result, list[Alert]]:
        shared, keys = prepare(pricer, model, rate_quotes, key)
        run = sample_means if is_traced((pricer, shared)) else unscored_means
        samples = map_replicas(run, (pricer, shared), keys, pricer.layout, "Simulating")
        return summarise_samples(pricer, samples)

    return side_by_side(simulate)


@compiled
def _evaluate(pricer: Formula, model: Model, rate_quotes: RateQuotes) -> tuple[Result, list[Alert]]:
    """The formula's figures as a `Result`, and its alerts."""
    return summarise_exact(pricer, pricer.figures(model, rate_quotes.curve()))


@compiled
def prepare(
    pricer: Sampler, model: Model, rate_quotes: RateQuotes, key: PRNGKeyArray
) -> tuple[PyTree, PRNGKeyArray]:
    """What all replicas share (see `Sampler.prepare`), and a key for each replica."""
    return pricer.prepare(model, rate_quotes.curve()), replica_keys(key, pricer.layout.replicas)


def sample_means(
    pricer: Sampler, shared: PyTree, key: PRNGKeyArray, **derivatives: bool
) -> Figures:
    """One replica's means over its paths, on all devices. `derivatives` are flags of `Batch`."""
    return on_devices(sample, (pricer, shared), key, pricer.layout, mean=True, **derivatives)


def unscored_means(pricer: Sampler, shared: PyTree, key: PRNGKeyArray) -> Figures:
    """`sample_means` where no derivative is taken, so likelihood-ratio weights may be skipped."""
    return sample_means(pricer, shared, key, scored=False)


def sample(sampler_and_shared: tuple[Sampler, PyTree], batch: Batch) -> Figures:
    """`Sampler.sample`, with its arguments as `on_devices` passes them."""
    return sampler_and_shared[0].sample(sampler_and_shared[1], batch)
