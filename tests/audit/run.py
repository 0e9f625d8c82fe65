"""One case of the audit: every first derivative, and every second that is not refused.

A case compiles the gradient, which also gives the price, and the Hessian's product with a vector.
Every point and every bump reuses those two.
"""

import functools
import warnings
import zlib
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcred as jc
from jaxcred.calibration.fitters import fit_own_quotes
from jaxcred.engine.model import MonteCarlo
from jaxcred.numerics import gradients

from .differences import FORMULA, SIMULATION, Comparison, compare, difference, room
from .entries import edges_of, entries_of, limits, name_of, typical

#: At an edge a price can go as a power such as 1.25, whose differences converge this much slower.
_SLOWEST = 5


class Finding(NamedTuple):
    """Derivatives are shown per unit of each number's own size."""

    kind: str  # "first", "second" or "mixed"; or "greeks", for that verb against `jax.grad`
    number: str
    point: str
    verdict: str
    derivative: float
    difference: float
    allowed: float
    note: str


def _allowed(leaves, attempt, refusals):
    """The leaves in which `attempt` can be traced. The others go into `refusals`."""
    try:
        if leaves:
            attempt(leaves)
        return leaves
    except jc.InputError as error:
        if len(leaves) == 1:
            refusals[leaves[0]] = str(error)
            return ()
    halves = leaves[: len(leaves) // 2], leaves[len(leaves) // 2 :]
    return sum((_allowed(half, attempt, refusals) for half in halves), ())


@jax.custom_jvp
def _tainted(leaf):
    return leaf


_tainted.defjvp(lambda x, change: (x[0], jnp.where(change[0] != 0, jnp.nan, change[0])))


def _refuse_by_nan(tree, message, *, order=1, when=None, refuse=gradients.refuse_gradient):
    """Stands in where a refusal of second derivatives would raise, and makes just those NaN.

    One compiled program so tells which are refused, which would otherwise take a trace for each.
    """
    if order == 1 and when is None:
        return _tainted(tree)
    return refuse(tree, message, order=order, when=when)


class Audit:
    """A point is a tuple with the value of each entry."""

    def __init__(self, case, price=jc.price, second=True):
        inputs = case.inputs
        inputs = inputs | {"model": fit_own_quotes(inputs["model"], inputs["market"])}
        self.case, self.entries = case, entries_of(inputs)
        self.leaves, self.structure = jax.tree.flatten(inputs)
        self.standard = SIMULATION if isinstance(case.method, MonteCarlo) else FORMULA
        self.given = tuple(self._read(x, self.leaves[x.leaf]) / x.mask.sum() for x in self.entries)
        self.sizes = [
            abs(x) or typical(e.inside) for x, e in zip(self.given, self.entries, strict=True)
        ]
        self.key = functools.cache(jax.random.key)
        self.run, self.messages = functools.cache(self._run), {}

        @jax.jit
        def value(numbers, key):
            result = price(**self._inputs(numbers), method=case.method, key=key)
            return result.details.get(case.of, result).value.sum(), result.status.codes

        def slope(free, numbers, key):
            own = {leaf: numbers[leaf] for leaf in free}
            return jax.value_and_grad(lambda own: value(numbers | own, key), has_aux=True)(own)

        slope = jax.jit(slope, static_argnums=0)

        def bend(numbers, along, key):
            own = {leaf: numbers[leaf] for leaf in along}
            return jax.jvp(lambda own: slope(self.free, numbers | own, key)[1], (own,), (along,))[1]

        # A formula takes far longer to compile than to run.
        effort = {"xla_backend_optimization_level": 0} if self.standard is FORMULA else None
        self.slope = jax.jit(slope, static_argnums=0, compiler_options=effort)
        self.bend = jax.jit(bend, compiler_options=effort)
        self.refusals, self.second = {}, second
        numbers, key = self._numbers(self.given), self.key(0)
        value.trace(numbers, key)  # an error here is no refusal of a derivative
        self.free = _allowed(tuple(numbers), lambda x: slope.trace(x, numbers, key), self.refusals)

    @staticmethod
    def _read(entry, array):
        return float(np.asarray(array)[entry.mask > 0].sum())

    def _inputs(self, numbers):
        leaves = [numbers.get(at, leaf) for at, leaf in enumerate(self.leaves)]
        return jax.tree.unflatten(self.structure, leaves)

    def _numbers(self, point):
        numbers = {x.leaf: np.array(self.leaves[x.leaf]) for x in self.entries}
        for entry, value in zip(self.entries, point, strict=True):
            numbers[entry.leaf][entry.mask > 0] = value
        return numbers

    def _by_entry(self, slopes):
        slopes = jax.device_get(slopes)
        return [self._read(x, slopes[x.leaf]) if x.leaf in slopes else np.nan for x in self.entries]

    def _run(self, point, seed):
        """The price, and then its derivative to each entry."""
        (value, codes), slopes = self.slope(self.free, self._numbers(point), self.key(seed))
        self.messages[point] = set(np.asarray(codes).tolist())
        return np.array([value, *self._by_entry(slopes)])

    def _column(self, point, at, seed):
        numbers, entry = self._numbers(point), self.entries[at]
        along = {x: entry.mask if x == entry.leaf else 0 * numbers[x] for x in self.free}
        along = {leaf: np.asarray(x) for leaf, x in along.items()}
        return self._by_entry(self.bend(numbers, along, self.key(seed)))

    def inside(self, seed):
        """A point at which every number has left its given value, as far as it has a price."""
        random = np.random.default_rng([seed, zlib.crc32(self.case.name.encode())])
        point = self.given
        for at, (entry, size) in enumerate(zip(self.entries, self.sizes, strict=True)):
            low, high = limits(entry.inside)
            move = random.uniform(-0.05, 0.05) * min(size, high - point[at] or size)
            moved = _with(point, at, (point[at] or size) + move)
            if low < moved[at] < high and np.isfinite(self.run(moved, 0)[0]):
                point = moved
        return point

    def _scales(self, point):
        """The size of each number, or less where a bump of that size would leave its range."""
        each = zip(self.entries, point, self.sizes, strict=True)
        return np.array(
            [
                min(
                    abs(x) or size,
                    *(3 * abs(x - bound) or np.inf for bound in limits(entry.inside)),
                )
                for entry, x, size in each
            ]
        )

    def check(self, point, at, label, mixed):
        """The findings for one number at one point."""
        entry, standard, scales = self.entries[at], self.standard, self._scales(point)
        wanted = {("first", at): None} | ({("second", at): None} if self.second else {})
        column = functools.cache(functools.partial(self._column, point, at))
        for key in wanted:
            if entry.leaf in self.refusals:
                wanted[key] = Comparison("refused", note=self.refusals[entry.leaf])
            elif not np.isfinite(self.run(point, 0)[0]):
                wanted[key] = Comparison("unpriced")
            elif key[0] == "second" and np.isnan(column(0)[at]):
                wanted[key] = Comparison("refused")
        open_ = [key for key, found in wanted.items() if found is None]
        if mixed and ("second", at) in open_:
            others = (x for x, other in enumerate(self.entries) if other.leaf in self.free)
            open_ += [("mixed", x) for x in others if x != at]
        units = np.append(1.0, scales)

        def along(seeds, distance):
            moved = _with(point, at, point[at] + distance * scales[at])
            return units * np.array([self.run(moved, seed) for seed in seeds])

        insist = mixed and entry.name in self.case.edges  # once for each number and method
        low, high = limits(entry.inside)
        side = int(point[at] == low) - int(point[at] == high)
        for bump, tolerance, extrapolate, seeds, resort in standard.tries:
            if not open_ or (resort and all(wanted[x].verdict != "failed" for x in open_)):
                continue
            share, way = room(lambda x: along([0], x)[:, 0], bump, side)
            here, step = along(seeds, 0.0), share * bump
            slopes, errors = difference(functools.partial(along, seeds), step, way, extrapolate)
            if resort == "narrow" and way:
                errors *= _SLOWEST
            size = max(np.nanmax(np.abs(np.where(np.isinf(here), 0, here))), self.least)
            rounding = standard.rounding * size / step
            for kind, other in open_:
                if kind == "first":
                    own, row = here[:, 1 + at], 0
                else:
                    own = np.array([column(x)[other] for x in seeds]) * scales[at] * scales[other]
                    row = 1 + other
                found = compare(own, slopes[:, row], tolerance, rounding, errors[row])
                if not resort or found.verdict in ("passed", "flat"):
                    note = found.note or resort
                    wanted[kind, other] = found._replace(note=note)
            open_ = [key for key in open_ if _is_open(wanted[key], insist and key[0] == "first")]
        for (kind, other), found in wanted.items():
            name = entry.name + (f" × {self.entries[other].name}" if kind == "mixed" else "")
            if found.verdict == "failed" and self.messages[point] - self.usual_messages:
                found = found._replace(verdict="warned")
            yield Finding(kind, name, label, *found)

    def against_greeks(self, point, label):
        """`greeks` sees the numbers, which `jit` hides, and may take shortcuts on what it sees."""
        inputs, scales = self._inputs(jax.device_put(self._numbers(point))), self._scales(point)
        seeds = self.standard.tries[0].seeds[:2]
        try:
            risks = [jc.greeks(**inputs, method=self.case.method, key=self.key(x)) for x in seeds]
        except jc.InputError as error:
            yield Finding("greeks", "all", label, *Comparison("refused", note=str(error)))
            return
        slopes = np.array([self.run(point, seed) for seed in seeds]) * np.append(1.0, scales)
        rounding = 100 * self.standard.rounding * max(np.nanmax(np.abs(slopes)), self.least)
        tables = [_results({"model": x.model, "market": x.market}) for x in risks]
        for at, entry in enumerate(self.entries):
            if (name := entry.name.partition("[")[0]) in tables[0]:
                own = scales[at] * np.array([self._read(entry, x[name].value) for x in tables])
                # On the same paths they agree to rounding, so one seed is a test of its own.
                each = [
                    compare(own[[x]], slopes[[x], 1 + at], 1e-3, rounding) for x in range(len(own))
                ]
                found = next((x for x in each if x.verdict == "failed"), each[0])
                yield Finding("greeks", entry.name, label, *found)

    def findings(self, seed):
        point = self.inside(seed)
        sizes = np.abs(self.run(point, 0) * np.append(1.0, self._scales(point)))
        if not np.isfinite(sizes[0]):
            jc.price(**self._inputs(self._numbers(point)), method=self.case.method)  # says why
            raise jc.InputError("This case has no price under jit.")
        self.least, self.usual_messages = np.nanmax(sizes), self.messages[point]
        if self.case.with_greeks:
            yield from self.against_greeks(point, "inside")
        for at, entry in enumerate(self.entries):
            yield from self.check(point, at, "inside", mixed=True)
            for edge in edges_of(entry.inside, point[at]) if entry.name in self.case.edges else ():
                moved, label = _with(point, at, float(edge)), f"{entry.name} = {edge:.4g}"
                yield from self.check(moved, at, label, mixed=False)
                if self.case.with_greeks and edge == 0 and np.isfinite(self.run(moved, 0)[0]):
                    yield from self.against_greeks(moved, label)


def _with(point, at, value):
    return (*point[:at], value, *point[at + 1 :])


def _is_open(found, insist):
    """Whether a further try could change the verdict, and is worth its cost."""
    is_near = insist and found.allowed < 2 * abs(found.difference)
    return found.verdict == "failed" or (found.verdict == "weak" and is_near)


def _results(tree):
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, jc.Result))
    return {name_of(path): x for path, x in leaves if isinstance(x, jc.Result)}


def audit(case, seed=0, **options):
    """The findings of a case. The seed picks its point."""
    by_nan = mock.patch.object(gradients, "refuse_gradient", _refuse_by_nan)
    with warnings.catch_warnings(action="ignore"), by_nan:
        return list(Audit(case, **options).findings(seed))
