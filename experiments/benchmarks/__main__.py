"""python -m experiments.benchmarks [FAMILY | FAMILY.CASE ...]

Each module in `cases/` has `CASES`, from a name to a function that makes a `Case`. Each case runs
in a new process with nothing cached, so that its compile time and peak memory are its own.
"""

import multiprocessing
import pkgutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _seconds(value: float | None) -> str:
    return "" if value is None else f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def _row(name: str, found: dict) -> str:
    warm, stderr = found["warm"], found["stderr"]
    ours, peers = warm.get("jaxcred"), []
    for peer in warm.keys() - {"jaxcred", "greeks"}:
        text = f"{peer}: {_seconds(warm[peer])}, {warm[peer] / ours:.3g}×"
        if stderr[peer] and stderr["jaxcred"]:
            equal = warm[peer] / ours * (stderr[peer] / stderr["jaxcred"]) ** 2
            text += f" ({equal:.3g}× at equal error)"
        peers.append(text)
    cells = [
        name,
        _seconds(found["first"]["jaxcred"]),
        _seconds(ours),
        f"{stderr['jaxcred']:.2g}" if stderr["jaxcred"] else "",
        f"{_seconds(warm['greeks'])}, {warm['greeks'] / ours:.2g}×" if "greeks" in warm else "",
        f"{found['peak_mib']:.0f}",
        "; ".join(sorted(peers)),
    ]
    return f"| {' | '.join(cells)} |"


def main(wanted: list[str]) -> None:
    from experiments.benchmarks.worker import case_names, run_case

    print(
        "| case | first call | warm | std. error | with Greeks | peak MiB | peers |\n|"
        + " --- |" * 7
    )
    for module in pkgutil.iter_modules([str(Path(__file__).parent / "cases")]):
        if wanted and not any(word.split(".")[0] == module.name for word in wanted):
            continue
        for case in _apart(case_names, module.name):
            name = f"{module.name}.{case}"
            if not wanted or {module.name, name} & set(wanted):
                print(_row(name, _apart(run_case, module.name, case)), flush=True)


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    main(sys.argv[1:])
