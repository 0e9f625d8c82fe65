"""The interface between a factor Y and the methods that simulate it or put it on a lattice."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, function, number
from jaxcred.core.node import Node
from jaxcred.errors import InputError
from jaxcred.numerics.gradients import ramp
from jaxcred.runtime.tracing import concrete, on_host

#: A factor's state on many paths, which run along its last axis.
State = Float[Array, "... paths"]
#: The probability of the discrete choices that a move made, or None if it made none.
Chance = Float[Array, " paths"] | None
#: The transition matrix for each number of defaults in a step, or None if a factor needs none.
JumpTable = Float[Array, "levels states states"] | None

#: Second derivatives see the kinks at the floor and the cap through paths this near, in log Y.
KINK_WIDTH = 0.1


class FactorStep(NamedTuple):
    """What a factor knows of one move: its start and length in years, and the pool's state."""

    time: Float[Array, ""]
    length: Float[Array, ""]
    count: Int[Array, " paths"]  # type: ignore[assignment]
    intensity: Float[Array, " levels"]  # the local intensity at each count


class FactorGrid(NamedTuple):
    """A factor as a finite Markov chain, for the lattice. Matrices go from row to column."""

    start: Float[Array, " nodes"]  # the law today
    strength: Float[Array, " nodes"]  # f(Y)
    on_default: Float[Array, "nodes nodes"]  # the move at each default
    moves: Callable[[FactorStep], Float[Array, "#levels nodes nodes"]]  # between defaults
    is_continuous: bool = False  # whether the nodes stand for a range of values
    states: Float[Array, " nodes"] | None = None  # each node's `State`, where paths need it


class Factor(Node):
    """A process Y. The intensity is proportional to its strength f(Y).

    Attributes:
        floor: The least strength: f is Y, clipped to [floor, cap].
        cap: The greatest strength.
        strength_function: Your own f(Y), in place of that clipping. It works entry by entry, and
            must be positive and continuous. Give an Equinox module to get Greeks to its numbers.
    """

    floor: Number = number(default=1 / 3, at_least=1e-12, at_most=1e12)
    cap: Number = number(default=3.0, at_least=1e-12, at_most=1e12)
    strength_function: Callable[..., Any] | None = function(
        default=None, called_with=lambda *_: (np.ones(2),)
    )

    def check(self) -> None:
        floor, cap = concrete(self.floor), concrete(self.cap)
        if floor is not None and cap is not None and floor > cap:
            raise InputError(
                f"is {floor:g}, above the cap of {cap:g}. Lower it, or raise the cap.", key="floor"
            )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield self.floor <= self.cap

    @abc.abstractmethod
    def start(self, paths: int) -> State:
        """Today's state, on each of so many paths."""

    @abc.abstractmethod
    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        """The state after a time without defaults, and the probability of any discrete draw.

        `shock` stands in for a standard normal on each path, and `key` serves any other draw.
        """

    @abc.abstractmethod
    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        """The state after a number of defaults, which may be 0. `table` is from `jump_table`."""

    def relaxation_rate(self, horizon: float) -> Float[Array, ""] | np.ndarray:
        """How fast Y forgets its state, per year. The time steps must be short beside this."""
        return on_host(getattr(self, "reversion", 0.0))

    def jump_table(self, levels: int) -> JumpTable:
        """What `after_defaults` needs for 0 to `levels` − 1 defaults, computed once for a run."""
        return None

    def value(self, state: State) -> Float[Array, " paths"]:
        """Y on each path, from a state in which it is known: see `reveal`."""
        return state

    def feature(self, state: State) -> Float[Array, " paths"]:
        """A function of Y in which future values are smooth, to regress on."""
        return jnp.arcsinh(self.value(state) / self.floor)

    def strength(self, state: State) -> Float[Array, "... paths"]:
        """f(Y)."""
        if self.strength_function is None:
            return self.clipped(state)
        return self.own_strength(self.value(state))

    def own_strength(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The user's f. Where it is not positive it is NaN, which the verbs refuse."""
        assert self.strength_function is not None
        strength = jnp.broadcast_to(self.strength_function(value), value.shape).astype(float)
        return jnp.where(strength > 0, strength, jnp.nan)

    def clipped(self, state: State) -> Float[Array, "... paths"]:
        """Y clipped to [floor, cap], which is f(Y) by default."""
        value = self.value(state)
        above_floor = self.floor + ramp(value - self.floor, KINK_WIDTH * self.floor)
        return above_floor - ramp(value - self.cap, KINK_WIDTH * self.cap)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest strength."""
        if self.strength_function is not None:
            return jnp.array(1e-12), jnp.array(1e12)
        return self.floor, self.cap

    # A path's state may be a law over hidden states, each with its strength, as in `MarkovChain`.
    # The next three methods serve that case, and do nothing where the state is Y itself.

    def mix(self, state: State, figures: Float[Array, "... paths"]) -> Float[Array, " paths"]:
        """Each path's mean over the hidden states, of `figures` shaped like `strength`."""
        return figures

    def observe(self, state: State, likelihood: Float[Array, "... paths"]) -> State:
        """The state after Bayes' rule, for an event with this likelihood in each hidden state."""
        return state

    def reveal(self, state: State, key: PRNGKeyArray) -> tuple[State, Chance]:
        """A state in which Y is known, drawn from `state`, and the probability of that draw."""
        return state, None

    def nodes(self, count: int, horizon: Float[Array, ""]) -> FactorGrid:
        """The factor on a grid of `count` nodes, wide enough for `horizon` years."""
        raise InputError(
            f"lattice has no grid for a {self.kind} factor. Use particles.", key="method"
        )
