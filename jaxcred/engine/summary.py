"""From a pricer's raw figures to a checked result."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcred.core.node import in_range
from jaxcred.core.result import Result, exact, standard_error
from jaxcred.core.tracing import is_traced
from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Pricer
from jaxcred.errors import InputError
from jaxcred.products.base import Figures

Tree = TypeVar("Tree")


def means_of(samples: Figures) -> tuple[Figures, Figures]:
    """The means over replicas, and each replica's deviation from them."""
    # Measured from the first replica, a figure that is equal in all has exactly no spread.
    means = {name: x[0] + (x - x[0]).mean(0) for name, x in samples.items()}
    return means, {name: x - means[name] for name, x in samples.items()}


def _result(pricer: Pricer, results: dict[str, Result]) -> tuple[Result, list[Alert]]:
    alerts = pricer.alerts({name: result.value for name, result in results.items()})
    main = results["value"]
    details = {name: x for name, x in results.items() if name != "value" and name[0] != "_"}
    return Result(main.value, main.stderr, details), alerts


def summarise_exact(pricer: Pricer, figures: Figures) -> tuple[Result, list[Alert]]:
    figures = figures | pricer.derive(figures)
    return _result(pricer, {name: exact(jnp.asarray(x, float)) for name, x in figures.items()})


@eqx.filter_jit
def summarise_samples(pricer: Pricer, samples: Figures) -> tuple[Result, list[Alert]]:
    """Means with standard errors, which reach derived figures by the delta method."""
    means, deviations = means_of({name: jnp.asarray(x, float) for name, x in samples.items()})
    _, linear = jax.linearize(pricer.derive, lax.stop_gradient(means))
    deviations = lax.stop_gradient(deviations)
    values, deviations = means | pricer.derive(means), deviations | jax.vmap(linear)(deviations)
    return _result(pricer, {k: Result(values[k], standard_error(deviations[k])) for k in values})


def check_output(output: Tree, alerts: list[Alert], inputs: Any) -> Tree:
    """Raise or warn as the alerts say, and refuse figures that are not finite.

    A caller's `jit` or `vmap` leaves no way to raise. There, a fatal alert or an input out of range
    turns every figure and its gradient to NaN.
    """
    for alert in alerts:
        alert.report()
    if is_traced(output):
        unsound = [alert.active for alert in alerts if alert.fatal]
        sound = in_range(inputs) & ~jnp.array([False, *unsound]).any()
        return jax.tree.map(lambda x: x * jnp.where(sound, 1, jnp.nan).astype(x.dtype), output)
    for path, leaf in jax.tree.leaves_with_path(output):
        if not np.isfinite(np.asarray(leaf)).all():
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            raise InputError(
                f"These inputs give no finite figure for {name}. "
                "Check their units and sizes, or use more steps."
            )
    return output
