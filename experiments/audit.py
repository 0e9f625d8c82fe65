"""Check every derivative of every model, product and method against differences.

    python -m experiments.audit [WORD ...] [--again all|failed] [--seed N] [--quick]

Words pick the cases whose names hold any of them. Each case's findings are kept in
output/audit, so a run goes on where the last one stopped. With --quick, only the first case of
each model and method has its second derivatives checked.
"""

import argparse
import collections
import gc
import json
import re
import sys
import time

import equinox as eqx
import jax

from experiments.common import OUTPUT, print_table
from jaxcred.cli.jax_setup import start_jax
from jaxcred.runtime.programs import forget_programs
from jaxcred.runtime.tuning import favour_compile_time

KINDS = ("first", "greeks", "second", "mixed")


def is_book(case) -> bool:
    """A book adds up trades whose second derivatives have their own cases, so it gets none."""
    return case.inputs["product"].kind == "book"


def has_failed(record) -> bool:
    return bool(record["error"]) or any(x["verdict"] == "failed" for x in record["findings"])


def record_of(case, seed: int, again: str | None, quick: bool) -> dict:
    from tests.audit.run import audit

    path = OUTPUT / "audit" / str(seed) / (re.sub(r"\W+", "-", case.name) + ".json")
    second = not is_book(case) and (case.with_greeks or not quick)
    if path.exists() and again != "all":
        record = json.loads(path.read_text())
        if not (again and has_failed(record)) and record["second"] >= second:
            return record
        second |= record["second"]
    record, start = (
        {"case": case.name, "findings": [], "error": None, "second": second},
        time.perf_counter(),
    )
    try:
        record["findings"] = [x._asdict() for x in audit(case, seed, second=second)]
    except Exception as error:
        record["error"] = f"{type(error).__name__}: {error}"
    record["seconds"] = time.perf_counter() - start
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record))
    counts = dict(collections.Counter(x["verdict"] for x in record["findings"]))
    print(f"{case.name}: {record['seconds']:.0f} s, {record['error'] or counts}", flush=True)
    # The compiled programs of all the cases would pass Linux's limit on memory maps.
    forget_programs()
    jax.clear_caches()
    eqx.clear_caches()
    gc.collect()
    return record


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--again", choices=["all", "failed"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    favour_compile_time()
    start_jax()
    # The specimens make arrays, so they must wait for those settings.
    from tests.audit.cases import all_cases, unreached
    from tests.audit.differences import VERDICTS

    cases = [x for x in all_cases() if any(word in x.name for word in options.words or [""])]
    cases.sort(key=lambda case: (is_book(case), not case.with_greeks))  # the most telling first
    records = [record_of(case, options.seed, options.again, options.quick) for case in cases]
    found = [(record["case"], x) for record in records for x in record["findings"]]
    counts = collections.Counter((x["kind"], x["verdict"]) for _, x in found)
    print_table(
        f"{len(records)} cases, in {sum(x['seconds'] for x in records) / 60:.0f} minutes",
        ["derivative", *VERDICTS],
        [[kind, *(counts[kind, verdict] for verdict in VERDICTS)] for kind in KINDS],
    )
    faults = [f"{x['case']}: not run: {x['error']}" for x in records if x["error"]]
    faults += [f"reached by no case: {name}" for name in unreached(all_cases())]
    faults += [
        "{}: {kind} in {number} at {point} is {derivative:.4g}, against {difference:.4g} ± "
        "{allowed:.2g}".format(case, **x)
        for case, x in found
        if x["verdict"] == "failed"
    ]
    print("", *faults, sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
