"""Time jaxcred and its peers in one process, interleaved, once their answers agree."""

import dataclasses
import itertools
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcred as jc

_ROUNDS = 7
_SECONDS = 6.0
#: A short call is repeated for this long, so that waking an idle processor weighs alike on all.
_BURST_SECONDS = 0.05


class Answer(NamedTuple):
    value: Any
    stderr: Any = 0.0
    seconds: float | None = None  # from a peer in another process, which times itself


Runner = Callable[[], Answer]


@dataclasses.dataclass(frozen=True)
class Case:
    """One piece of work. Peers must match `ours` within `within` plus four standard errors."""

    ours: Runner
    greeks: Runner | None = None
    peers: dict[str, Runner] = dataclasses.field(default_factory=dict)
    within: float = 0.0
    memory_only: bool = False  # run once, for the peak memory


def priced(model, product, market=None, method=None, *, of="value", **options) -> Case:
    """The case of one price and all its Greeks. Each price has a seed of its own."""
    seeds = itertools.count()

    def answer(result):
        figure = result if of == "value" else result.details[of]
        return Answer(np.asarray(figure.value), np.asarray(figure.stderr))

    def greeks():
        risk = jc.greeks(model, product, market, method=method, of=of)
        return answer(jax.block_until_ready(risk).price)

    def price():
        return answer(jc.price(model, product, market, method=method, key=next(seeds)))

    return Case(price, greeks, **options)


def _timed(run: Runner) -> Answer:
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return answer._replace(seconds=answer.seconds or time.perf_counter() - start)


def measure(case: Case) -> dict[str, Any]:
    """Seconds for the first call and the median warm call of each runner, and our peak memory."""
    runners = {"jaxcred": case.ours} | ({"greeks": case.greeks} if case.greeks else {})
    first = {name: _timed(run) for name, run in runners.items()}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    ours = first["jaxcred"]
    for name, run in case.peers.items():
        peer = first[name] = _timed(run)
        gap = np.abs(np.asarray(ours.value) - peer.value)
        if not (gap <= case.within + 4 * np.hypot(ours.stderr, peer.stderr)).all():
            raise SystemExit(f"{name} differs from jaxcred by {gap.max():.3g}")
    runners |= case.peers
    times = {name: [] for name in runners}
    errors = {name: [np.max(answer.stderr)] for name, answer in first.items()}
    deadline = time.monotonic() + _SECONDS
    for _ in range(0 if case.memory_only else _ROUNDS):
        for name, run in runners.items():
            burst = [_timed(run)]
            while sum(answer.seconds for answer in burst) < _BURST_SECONDS:
                burst.append(_timed(run))
            times[name].append(statistics.mean(answer.seconds for answer in burst))
            errors[name] += [np.max(answer.stderr) for answer in burst]
        if time.monotonic() > deadline:
            break
    return {
        "peak_mib": peak,
        "first": {name: answer.seconds for name, answer in first.items()},
        "warm": {name: statistics.median(seconds) for name, seconds in times.items() if seconds},
        "stderr": {name: float(np.sqrt(np.mean(np.square(x)))) for name, x in errors.items()},
    }
