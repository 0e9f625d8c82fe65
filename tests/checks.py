"""Assertions and tools that the tests share."""

import json
import logging
from contextlib import contextmanager

import equinox as eqx
import jax
import numpy as np
from typer.testing import CliRunner

from jaxcred.cli.app import app


def assert_agree(result, reference, within=0.0, errors=4):
    """A simulated figure is within some standard errors, and a stated bias, of a reference."""
    value, stderr = getattr(reference, "value", reference), getattr(reference, "stderr", 0.0)
    allowed = within + errors * np.hypot(result.stderr, stderr)
    gap = np.abs(np.asarray(result.value) - np.asarray(value))
    assert (gap <= allowed).all(), f"{result} is {gap} from {reference}; {allowed} is allowed"


def bumped(tree, where, by):
    return eqx.tree_at(where, tree, where(tree) + by)


def central_difference(function, tree, where, step):
    """The slope of `function(tree)` along `step`, a number or an array, at the leaf `where`."""
    up, down = (function(bumped(tree, where, sign * step)) for sign in (1, -1))
    return (up - down) / (2 * np.abs(step).max())


@contextmanager
def compilations():
    """The list of functions that JAX lowers inside the block."""
    names = []

    class Recorder(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Compiling"):
                names.append(record.getMessage().split()[1])

    logger, recorder = logging.getLogger("jax"), Recorder()
    logger.addHandler(recorder)
    try:
        with jax.log_compiles():
            yield names
    finally:
        logger.removeHandler(recorder)


@contextmanager
def strict_modes():
    """JAX's three checks on a user's program."""
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_key_reuse(True),
    ):
        yield


def command(*arguments):
    """Run the `jaxcred` command in this process."""
    return CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)


def command_json(*arguments):
    run = command(*arguments, "--json")
    assert run.exit_code == 0, run.stderr
    return json.loads(run.stdout)
