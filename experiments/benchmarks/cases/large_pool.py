"""The call of Table 2, struck at 5%, by `clt` and by simulating firms."""

import jaxcred as jc
from experiments.benchmarks.harness import priced
from experiments.large_pool import MARKET, MODEL

CALL = jc.LossCall(maturity=1.0, strike=0.05)
FIRMS = jc.Firms(paths=4096, firms=150)
TRANCHE = jc.Tranche(maturity=5.0, attachment=0.03, detachment=0.07)


def call_by(method, **options):
    return priced(MODEL, CALL, MARKET, method, **options)


CASES = {
    # A pool of 150 firms is worth a little more than an infinite one.
    "clt": lambda: call_by(jc.CLT(), peers={"firms": call_by(FIRMS).ours}, within=8e-4),
    "firms": lambda: call_by(FIRMS),
    "nested": lambda: call_by(jc.Nested(paths=4096)),
    "tranche": lambda: priced(MODEL, TRANCHE, MARKET, jc.CLT(paths=16_384)),
    "memory": lambda: call_by(jc.CLT(paths=500_000), memory_only=True),
}
