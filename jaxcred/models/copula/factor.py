"""Defaults given the common factor, and the integral over it.

Name i defaults if its latent variable βᵢ·Z + √(1 - βᵢ²)·εᵢ is below its threshold. Z is the factor,
εᵢ the idiosyncratic variable and βᵢ the loading. A "column" is one date with one set of loadings.

The rule is the trapezoid rule, whose error falls exponentially once its step resolves the
integrand. Each column gets a window outside which the integrand is constant, and a step that
follows the loadings. The number of nodes is found as the computation runs, so it never recompiles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.models.copula.defaults import level_chances
from jaxcred.models.copula.model import StudentCopula
from jaxcred.models.curves.pool import Pool
from jaxcred.numerics.branches import in_memory
from jaxcred.numerics.student import StudentLaw

#: Chances of default are kept this far from 0 and 1, where the thresholds are infinite.
_FLOOR = 1e-12
#: How many standard deviations count as far.
_FAR = 5.3
#: The step, in widths of the narrowest feature.
_STEP = 1.5
_FEWEST_NODES = 24
_STUDENT_STRETCH = 4.0
_CHUNKS_PER_GROUP = 8


class Latent(NamedTuple):
    """The names' default thresholds and loadings, in each column. Axes of length 1 broadcast."""

    threshold: Float[Array, "rows columns"]
    loading: Float[Array, "#rows #columns"]
    jump: Float[Array, "rows #columns"]  # the chance of a default at time 0
    student: StudentLaw | None = None  # None where the variables are normal
    #: With a random recovery: the thresholds below which a name recovers less than each level but
    #: the lowest, and the chances of the levels, highest first.
    deeper: Float[Array, "outcomes-1 rows columns"] | None = None
    level_chances: Float[Array, " outcomes"] | None = None

    @property
    def idiosyncratic(self) -> Float[Array, "#rows #columns"]:
        """√(1 - β²), the weight of ε in the latent variable."""
        return jnp.sqrt(1 - self.loading**2)

    def distance(self, factor: Float[Array, "nodes columns"]) -> Float[Array, "rows nodes columns"]:
        """(threshold - β·Z)/√(1 - β²): given Z, a name defaults if ε is below this, or jumps."""
        scale = 1 / self.idiosyncratic
        return (self.threshold * scale)[:, None] - (self.loading * scale)[:, None] * factor

    def chances(self, factor: Float[Array, "nodes columns"]) -> Float[Array, "rows nodes columns"]:
        """Each name's chance of default given the factor, with its jump at time 0."""
        jump = self.jump[:, None]
        # XLA vectorises only a kernel's last axis, and the columns are few.
        distance = self.distance(factor)
        flat = in_memory(distance.ravel)
        return jump + (1 - jump) * in_memory(lambda: self.cdf(flat)).reshape(distance.shape)

    def cdf(self, x: Array) -> Array:
        """The distribution function of ε."""
        return normal_cdf(x) if self.student is None else self.student.cdf(x)

    def log_sides(self, x: Array) -> tuple[Array, Array]:
        """ln P(ε < x) and ln P(ε > x)."""
        if self.student is not None:
            return self.student.log_sides(x)
        x = jnp.clip(x, -15, 15)
        return jnp.log(normal_cdf(x)), jnp.log(normal_cdf(-x))

    def outcomes(
        self, factor: Float[Array, "nodes columns"]
    ) -> list[Float[Array, "rows nodes columns"]]:
        """Given the factor, the chance of a default with each level of recovery, highest first.

        A jump to default draws its level by `level_chances`.
        """
        if self.deeper is None or self.level_chances is None:
            return [self.chances(factor)]
        jump, thresholds = self.jump[:, None], (self.threshold, *self.deeper)
        below = [self.cdf(self._replace(threshold=x).distance(factor)) for x in thresholds]
        return [
            jump * chance + (1 - jump) * (upper - lower)
            for chance, upper, lower in zip(
                self.level_chances, below, [*below[1:], jnp.zeros(())], strict=True
            )
        ]


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function. `ndtr` evaluates erf too, at twice the cost."""
    return lax.erfc(x * -math.sqrt(0.5)) / 2


def make_latent(
    model: Pool, cumulative: Array, loading: Array, jump: Array | None = None
) -> Latent:
    """The thresholds at which each name has the chance of default of its `cumulative` hazard.

    Names that are alike share one row, whose jump is that of the first name alone. `jump` replaces
    the model's. With a random recovery it is ignored, and the jumps have a row for every name.
    """
    rows = 1 if model.alike else model.size
    student = StudentLaw.of(model.degrees) if isinstance(model, StudentCopula) else None
    levels, chance = level_chances(model), -jnp.expm1(-cumulative)[None]
    if levels is not None:
        chance *= jnp.cumsum(levels[::-1])[::-1, None, None]
    if student is None:
        thresholds = math.sqrt(2) * lax.erf_inv((1 - 2 * _FLOOR) * (2 * chance - 1))
    else:
        thresholds = student.quantile_of_sum(_FLOOR + (1 - 2 * _FLOOR) * chance, loading)
    thresholds = jnp.broadcast_to(thresholds, (len(chance), rows, cumulative.shape[1]))
    if levels is None:
        return Latent(
            thresholds[0], loading, model.jumps[:rows, None] if jump is None else jump, student
        )
    return Latent(thresholds[0], loading, model.jumps[:, None], student, thresholds[1:], levels)


class FactorRule(NamedTuple):
    """The window of the trapezoid rule in each column, and how many nodes it needs."""

    low: Float[Array, " columns"]
    high: Float[Array, " columns"]
    needed: Float[Array, ""]  # nodes
    student: StudentLaw | None = None  # if given, its `rule` places the nodes, in all columns


def most_nodes(names: int) -> int:
    """The most nodes that the integral over the factor may use, for a pool of this size."""
    return 768 + 64 * math.isqrt(names)


def make_rule(latent: Latent, names: int, sizes: Float[Array, " #rows"], levels: int) -> FactorRule:
    """The rule that integrates the law of a sum over defaults, on its first `levels` levels.

    `sizes` is the least number of levels that each name's default adds. The window leaves out
    factors so low that the sum is almost surely above those levels.
    """
    student = latent.student
    latent, sizes = lax.stop_gradient((latent, sizes[:, None]))
    # The defaults fix the factor to within 1/√(Fisher information), so no feature of the integrand
    # is narrower. A name with the chance of default p = 1 - q adds its steepness β²/(1 - β²) times
    # φ²/(p·q) to the information, and that ratio is at most 2/π·(4·p·q)^0.6.
    steepness = (latent.loading / latent.idiosyncratic) ** 2
    p = jnp.minimum(levels / jnp.maximum(names * sizes.mean(), 1), 0.5)
    per_name = jnp.minimum(steepness.mean(0), steepness.max(0) * (4 * p * (1 - p)) ** 0.6)
    per_name *= 1.0 if latent.deeper is None else 1.5  # the recoveries tell something too
    information = 4 + 4 * steepness.max(0) + 2 / math.pi * names * per_name
    if student is not None:
        # The nodes of this rule lie further apart in the tails, where its names default.
        steps = 2 * student.reach * _STUDENT_STRETCH * jnp.sqrt(information.max()) / _STEP
        return FactorRule(-student.reach, student.reach, steps, student)
    # Given that a name stands at its threshold, the factor is normal about this centre.
    centre, half_width = latent.loading * latent.threshold, _FAR * latent.idiosyncratic
    lowest = centre if latent.deeper is None else latent.loading * latent.deeper[-1]
    low, high = (lowest - half_width).min(0), (centre + half_width).max(0)

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """One bisection for the factor below which the sum is far above the tracked levels."""
        middle = (bracket[0] + bracket[1]) / 2
        rough = (latent.distance(middle[None])[:, 0] * math.sqrt(0.5)).astype(jnp.float32)
        chance = jnp.clip(1 + lax.erf(rough), 0, 2) / 2  # a bracket needs few digits
        mean, variance = (
            names * x.mean(0) for x in (sizes * chance, sizes**2 * chance * (1 - chance))
        )
        beyond = mean - levels >= _FAR * jnp.sqrt(variance) + 2 * sizes.max()
        return (jnp.where(beyond, middle, bracket[0]), jnp.where(beyond, bracket[1], middle)), None

    low = lax.scan(halve, (low, high), length=5)[0][0]
    steps = (high - jnp.maximum(low, -7)) * jnp.sqrt(information) / _STEP
    return FactorRule(low, high, jnp.maximum(steps.max() + 1, _FEWEST_NODES))


@jax.custom_batching.custom_vmap
def _shared(chunks: Int[Array, ""]) -> Int[Array, ""]:
    """The count of chunks, or under a caller's `vmap` the largest count of the batch.

    A batched count would turn each `cond` into a `select`, which skips no chunk.
    """
    return chunks


@_shared.def_vmap
def _largest(size: int, batched: list[bool], chunks: Array) -> tuple[Array, bool]:
    """The rule for `vmap`: the most chunks in the batch, and False as that is not batched."""
    return _shared(chunks.max()), False


def _density(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _weight_below(edge: Array, step: Array) -> Array:
    """The trapezoid weight of all nodes below a cell's `edge`, by the Euler-Maclaurin formula."""
    z, h2 = edge, step**2
    third, fifth = z**3 - 3 * z, z**5 - 10 * z**3 + 15 * z
    return normal_cdf(z) + _density(z) * h2 * (
        z / 24 - h2 * (7 / 5760 * third - h2 * 31 / 967680 * fifth)
    )


def integrate(
    conditional: Callable[[Float[Array, "nodes columns"]], Float[Array, "... nodes columns"]],
    rule: FactorRule,
    names: int,
    chunk: int,
) -> Float[Array, "... columns"]:
    """The mean of `conditional` over the factor, in each column.

    It takes `chunk` nodes at a time, and skips the chunks that the rule does not need. A gradient
    recomputes each chunk, to save memory.
    """
    groups = -(-most_nodes(names) // (chunk * _CHUNKS_PER_GROUP))
    needed = jnp.where(rule.needed > 0, jnp.minimum(rule.needed, most_nodes(names)), 0)
    chunks = _shared(jnp.ceil(needed / chunk).astype(int))
    last = chunks * chunk - 1
    step = (rule.high - rule.low) / last
    below, above = _weight_below(jnp.stack([rule.low, -rule.high]) + step / 2, step)

    @jax.jit  # traced once, for its shape and for the loop
    def part(index: Int[Array, ""]) -> Array:
        node = (index * chunk + jnp.arange(chunk))[:, None]
        if rule.student is not None:
            factor, weight = rule.student.rule(node, last)
            return (weight * conditional(factor)).sum(-2)
        factor = rule.low + node * step
        weight = jnp.where(
            node == 0, below, jnp.where(node == last, above, step * _density(factor))
        )
        # An end node stands for its whole tail. Further out, its slopes vanish as the tail's do.
        factor += jnp.where(node == 0, -3.0, jnp.where(node == last, 3.0, 0.0))
        return (weight * conditional(factor)).sum(-2)

    nothing = jnp.zeros(jax.eval_shape(part, chunks).shape)

    def add_chunk(total: Array, index: Array) -> tuple[Array, None]:
        chunk_sum = jax.checkpoint(
            lambda i: lax.cond(i < chunks, part, lambda _: nothing, i), prevent_cse=False
        )
        return total + chunk_sum(index), None

    def add_group(total: Array, indices: Array) -> tuple[Array, None]:
        def run(total: Array) -> Array:
            return lax.scan(add_chunk, total, indices)[0]

        return lax.cond(indices[0] < chunks, run, lambda total: total, total), None

    indices = jnp.arange(groups * _CHUNKS_PER_GROUP).reshape(groups, -1)
    return lax.scan(add_group, nothing, indices)[0]
