"""From a pricer's raw figures to a checked result."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxcred.core.node import range_checks
from jaxcred.core.result import Result, exact, standard_error
from jaxcred.core.status import status_of
from jaxcred.engine.alerts import Alert
from jaxcred.engine.charted import CHARTED
from jaxcred.engine.pricers import Pricer
from jaxcred.errors import InputError
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled_light
from jaxcred.runtime.tracing import concrete, is_traced

Tree = TypeVar("Tree")

_CHECK_SIZES = "Check their units and sizes, or use more steps."


def means_of(samples: Figures) -> tuple[Figures, Figures]:
    """The means over replicas, and each replica's deviation from them."""
    # Measured from the first replica, a figure that is equal in all deviates by exactly zero.
    means = {name: x[0] + (x - x[0]).mean(0) for name, x in samples.items()}
    return means, {name: x - means[name] for name, x in samples.items()}


def _result(pricer: Pricer, results: dict[str, Result]) -> tuple[Result, list[Alert]]:
    """The figure "value" with the reported and charted figures as its details; and the alerts."""
    alerts = pricer.alerts({name: result.value for name, result in results.items()})
    main = results["value"]
    details = {
        name: x
        for name, x in results.items()
        if name != "value" and (name[0] != "_" or name.startswith(CHARTED))
    }
    return Result(main.value, main.stderr, details), alerts


def summarise_exact(pricer: Pricer, figures: Figures) -> tuple[Result, list[Alert]]:
    """A formula's result, with its derived figures and standard errors of zero; and its alerts."""
    figures = figures | pricer.derive(figures)
    return _result(pricer, {name: exact(jnp.asarray(x, float)) for name, x in figures.items()})


@compiled_light
def summarise_samples(pricer: Pricer, samples: Figures) -> tuple[Result, list[Alert]]:
    """A simulation's result, from each replica's figures; and its alerts.

    Each figure is a mean over the replicas. Derived figures get their standard errors by the delta
    method.
    """
    means, deviations = means_of({name: jnp.asarray(x, float) for name, x in samples.items()})
    _, linear = jax.linearize(pricer.derive, lax.stop_gradient(means))
    deviations = lax.stop_gradient(deviations)
    values, deviations = means | pricer.derive(means), deviations | jax.vmap(linear)(deviations)
    return _result(pricer, {k: Result(values[k], standard_error(deviations[k])) for k in values})


def check_output(output: Tree, alerts: list[Alert], inputs: PyTree) -> Tree:
    """Raise or warn as the alerts say, and refuse figures that are not finite.

    A caller's `jit` or `vmap` leaves no way to raise. There, a fatal alert or an input out of range
    turns every figure and its gradient to NaN.
    """
    return _checked(output, alerts, inputs)[0]


def price_in(output: PyTree) -> Result:
    """The price in the output of `price` or of `greeks`."""
    return output if isinstance(output, Result) else output.price


def check_run(output: Tree, alerts: list[Alert], inputs: PyTree) -> Tree:
    """`check_output` for a price or its Greeks, whose result then carries the status."""
    output, alerts = _checked(output, alerts, inputs)
    result = price_in(output)
    details = {name: x for name, x in result.details.items() if name[0] != "_"}
    status = status_of([alert.finding() for alert in alerts])
    finished: Any = Result(result.value, result.stderr, details, result.bias, status)
    return finished if result is output else dataclasses.replace(output, price=finished)  # type: ignore[type-var]


def _checked(output: Tree, alerts: list[Alert], inputs: PyTree) -> tuple[Tree, list[Alert]]:
    """The output as `check_output` returns it, and the alerts that are or may be active."""
    alerts = [x for x in alerts if (known := concrete(x.active)) is None or known]
    for alert in alerts:
        alert.report()
    if not is_traced(output):
        for index, leaf in enumerate(jax.tree.leaves(output)):
            if not np.isfinite(np.asarray(leaf)).all():
                path = jax.tree.leaves_with_path(output)[index][0]
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                raise InputError(f"These inputs give no finite figure for {name}. {_CHECK_SIZES}")
        return output, alerts
    faults = [Alert(~holds, message, fatal=True) for holds, message in range_checks(inputs)]
    valid = ~jnp.array([False, *(fault.active for fault in faults)]).any()
    # With an invalid input, the other alerts would only report its consequences.
    alerts = faults + [dataclasses.replace(x, active=valid & x.active) for x in alerts]
    sound = ~jnp.array([False, *(alert.active for alert in alerts if alert.fatal)]).any()
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(output)]).all()
    message = f"These inputs give no finite figure, or a refused derivative. {_CHECK_SIZES}"
    output = jax.tree.map(lambda x: x * jnp.where(sound, 1, jnp.nan).astype(x.dtype), output)
    return output, [*alerts, Alert(sound & ~finite, message, fatal=True)]
