"""python -m experiments.start_up [ROUNDS]

What a user of the command waits for: whole processes, with an empty cache and with a full one. Each
time is also given as a multiple of `python -c "import jax"`, which is timed between the runs.
"""

import os
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

README = (Path(__file__).parents[1] / "README.md").read_text()
FILES = dict(re.findall(r'title="(\S+)"\n(.*?)```', README, re.DOTALL))
MAIN_JOB = re.findall(r"^jaxcred ((?:calibrate|price) .*)$", README, re.MULTILINE)
#: Made-up quotes for the next business day.
NEXT_DAY = {"2025-03-28": "2025-03-31", ",58\n": ",59.5\n", "28.438": "29.1", "4.531": "4.8"}
ROUNDS = 3


class Desk:
    """A folder with the README's files, and an empty cache."""

    def __init__(self, folder: str) -> None:
        self.folder, self.peak_mib = Path(folder), 0.0
        self.imports: list[float] = []
        for name, text in FILES.items():
            (self.folder / name).write_text(text)

    def python(self, *words: str) -> float:
        settings = os.environ | {"JAXCRED_CACHE": str(self.folder / "cache")}
        with (self.folder / "output").open("w") as output:
            start = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, *words], cwd=self.folder, env=settings, stdout=output
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{shlex.join(words)} failed")
        self.peak_mib = max(self.peak_mib, usage.ru_maxrss / 2**10)
        return time.perf_counter() - start

    def jaxcred(self, *lines: str) -> float:
        self.imports.append(self.python("-c", "import jax"))
        return sum(self.python("-m", "jaxcred", *shlex.split(line)) for line in lines)


def one_round(desk: Desk) -> dict[str, float]:
    times = {"the README's two commands, empty cache": desk.jaxcred(*MAIN_JOB)}
    times["the same again"] = desk.jaxcred(*MAIN_JOB)
    quotes = FILES["quotes.csv"]
    for old, new in NEXT_DAY.items():
        quotes = quotes.replace(old, new)
    (desk.folder / "quotes.csv").write_text(quotes)
    times["the same with the next day's quotes"] = desk.jaxcred(*MAIN_JOB)
    desk.jaxcred("example hazard-cds")
    (desk.folder / "output").rename(desk.folder / "cds.toml")
    times["one CDS with Greeks, the first time"] = desk.jaxcred("price cds.toml --greeks")
    times["one CDS with Greeks, again"] = desk.jaxcred("price cds.toml --greeks")
    (desk.folder / "cache").rename(desk.folder / "old")
    times["`jaxcred demo`, empty cache"] = desk.jaxcred("demo --out demo")
    return times | {"import": statistics.median(desk.imports), "peak": desk.peak_mib}


def main(rounds: int) -> None:
    found = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            found.append(one_round(Desk(folder)))
    medians = {name: statistics.median(each[name] for each in found) for name in found[0]}
    unit, peak = medians.pop("import"), medians.pop("peak")
    print("| whole process | seconds | × `import jax` |\n| --- | --- | --- |")
    for name, seconds in medians.items():
        print(f"| {name} | {seconds:.1f} | {seconds / unit:.1f} |")
    print(f"\nImporting JAX took {unit:.2f} s. The largest process took {peak:.0f} MiB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else ROUNDS)
