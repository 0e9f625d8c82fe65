"""A factor that is a continuous-time Markov chain with finitely many states."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, Numbers, OptionalNumbers, count, markov_matrix, number
from jaxcred.errors import InputError
from jaxcred.models.loss.factors.base import (
    Chance,
    Factor,
    FactorGrid,
    FactorStep,
    JumpTable,
    State,
)
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.markov import (
    MAX_STATES,
    balanced,
    check_matrix,
    check_row_sums,
    has_valid_moves,
)
from jaxcred.runtime.tracing import on_host


class MarkovChain(Factor):
    """A factor with finitely many states. Rows of the matrices are the state left.

    Attributes:
        levels: The value of Y in each state.
        state: Today's state, from 0.
        generator: The switching rates a year, with rows that sum to 0; or a list of such matrices,
            one for each default count from 0, of which the last holds for all higher counts.
        on_default: The chances of the state after a default, with rows that sum to 1. A default's
            own intensity uses the state before it.
    """

    kind: ClassVar[str] = "chain"
    floor: Number = number(default=1e-12, at_least=1e-12, at_most=1e12)
    cap: Number = number(default=1e12, at_least=1e-12, at_most=1e12)
    levels: Numbers = number(above=0, at_most=1e6, ndim=(1,))
    state: int = count(default=0, at_least=0, at_most=MAX_STATES - 1)
    generator: Numbers = markov_matrix(row_sum=0, ndim=(2, 3))
    on_default: OptionalNumbers = markov_matrix(row_sum=1, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_row_sums(self.generator, 0, "generator")
        check_row_sums(self.on_default, 1, "on_default")

    def check(self) -> None:
        super().check()
        states = len(self.levels)
        for key, row_sum in (("generator", 0), ("on_default", 1)):
            if (matrix := getattr(self, key)) is not None:
                check_matrix(matrix, row_sum, key)
                if matrix.shape[-1] != states:
                    raise InputError(
                        f"has {matrix.shape[-1]} states, but there are {states} levels. "
                        "Give one row for each.",
                        key=key,
                    )
        if self.state >= states:
            raise InputError(f"is {self.state}. Give a state from 0 to {states - 1}.", key="state")

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield from super().traced_checks()
        yield has_valid_moves(self.generator, 0)
        if self.on_default is not None:
            yield has_valid_moves(self.on_default, 1)

    # A path's state is the law of the chain given that path's defaults. Drawing the chain instead
    # would add noise, and miss the Greek to any rate that is zero.

    def start(self, paths: int) -> State:
        return jnp.zeros((len(self.levels), paths)).at[self.state].set(1)

    def _moves(self, length: Array) -> Float[Array, "counts states states"]:
        """The transition matrix over `length` years, for each of the generators."""
        generators = balanced(self.generator, 0).reshape(-1, *self.generator.shape[-2:])
        return jax.scipy.linalg.expm(generators * length)

    def relaxation_rate(self, horizon: float) -> Float[Array, ""] | np.ndarray:
        # The rate of leaving a state, plus the fastest of coming back. It is exact for two states.
        moves = on_host(self.generator) * (1 - np.eye(len(self.levels)))
        return (moves.sum(-1) + moves.max(-2)).max()

    def _on_default(self) -> Float[Array, "states states"]:
        return (
            jnp.eye(len(self.levels)) if self.on_default is None else balanced(self.on_default, 1)
        )

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        return _apply(self._moves(moment.length), moment.count, state), None

    def jump_table(self, levels: int) -> JumpTable:
        """The powers of `on_default` from 0 to `levels` − 1, or None if it is not given."""
        if self.on_default is None:
            return None
        matrix = self._on_default()
        return lax.scan(
            lambda power, _: (power @ matrix, power), jnp.eye(len(matrix)), length=levels
        )[1]

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        return state if table is None else _apply(table, defaults, state)

    def value(self, state: State) -> Float[Array, " paths"]:
        return self.mix(state, self.levels[:, None])

    def feature(self, state: State) -> Float[Array, " paths"]:
        return self.mix(state, jnp.arange(len(self.levels))[:, None])

    def strength(self, state: State) -> Float[Array, "states 1"]:
        if self.strength_function is not None:
            return self.own_strength(self.levels)[:, None]
        return jnp.clip(self.levels, self.floor, self.cap)[:, None]

    def bounds(self) -> tuple[Array, Array]:
        strengths = self.strength(self.start(1))
        return strengths.min(), strengths.max()

    def mix(self, state: State, figures: Float[Array, "... paths"]) -> Float[Array, " paths"]:
        return _sum_rows(state * figures)

    def observe(self, state: State, likelihood: Float[Array, "... paths"]) -> State:
        return state * likelihood * safe_divide(1.0, self.mix(state, likelihood))

    def reveal(self, state: State, key: PRNGKeyArray) -> tuple[State, Chance]:
        chosen = (draws.uniform(key, state.shape[1:]) > jnp.cumsum(state, 0)[:-1]).sum(0)
        known = jax.nn.one_hot(chosen, len(state), axis=0)
        return known, self.mix(state, known)

    def nodes(self, count: int, horizon: Float[Array, ""]) -> FactorGrid:
        def moves(moment: FactorStep) -> Array:
            matrices = self._moves(moment.length)
            return (
                matrices
                if len(matrices) == 1
                else matrices[jnp.minimum(moment.count, len(matrices) - 1)]
            )

        start = self.start(1)
        return FactorGrid(start[:, 0], self.strength(start)[:, 0], self._on_default(), moves)


def _sum_rows(rows: Array) -> Array:
    # Spelt out, a short sum fuses with its neighbours. A reduction does not.
    return sum(rows[1:], rows[0]) if len(rows) <= 8 else rows.sum(0)


def _apply(
    matrices: Float[Array, "choices states states"], which: Int[Array, " paths"], laws: State
) -> State:
    """Each path's law times the matrix `which` picks for it, or the last if that is too high."""
    stacked = jnp.moveaxis(matrices, 0, -1)
    picked = stacked if len(matrices) == 1 else stacked.at[:, :, which].get(mode="clip")
    return _sum_rows(picked * laws[:, None])
