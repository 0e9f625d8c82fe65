"""What only a real process can show: start-up, the cache, Ctrl-C, devices and peers."""

import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from checks import assert_agree, central_difference

import jaxcred as jc

JOB = """
[market]
rate = 0.0
[model]
kind = "sli"
local = {kind = "independent", names = 12, rate = 2.0}
factor = {kind = "log-ou", reversion = 2.0, volatility = 0.8, jump = 2.0}
[product]
kind = "forward-tranche"
start = 0.5
maturity = 1.0
attachment_pct = 2.0
detachment_pct = 12.0
[method]
paths = 65536
steps_per_year = 24
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


@pytest.fixture
def start():
    started = []

    def launch(*arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxcred", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
        started.append(process)
        return process

    # Run in the background, the tests would pass on their shell's wish to ignore Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield launch
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    output, messages = process.communicate(timeout=400)
    assert process.returncode == 0, messages
    return output, messages


def wait_for(process, words):
    assert any(words in line for line in process.stderr)


def test_help_does_not_import_jax(start):
    output, imports = finish(start("price", "--help", PYTHONPROFILEIMPORTTIME="1"))
    assert "--greeks" in output and "typer" in imports
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in imports.splitlines()}


@pytest.mark.slow
def test_processes_share_a_cache_and_the_next_day_traces_nothing(start, job, tmp_path):
    job.write_text(
        JOB.replace("0.5", '"6M"').replace("= 1.0", '= "1Y"').replace("65536", "1024"),
    )
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_LOG_COMPILES": "1"}

    def launch(day):
        flags = ("--trade-date", day, "--json", "--report", tmp_path / f"{day}.html")
        return start("price", job, *flags, JAXCRED_CACHE=str(tmp_path / "cache"), **settings)

    today, tomorrow = map(finish, [launch("2025-02-10"), launch("2025-02-11")])
    assert "Compiling" in today[1] and today[0] != tomorrow[0]
    again, later = finish(launch("2025-02-11")), finish(launch("2025-02-12"))
    assert again[0] == tomorrow[0] != later[0]
    assert "tracing" not in again[1] + later[1]


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run_and_keeps_the_old_report(start, job, tmp_path):
    (tmp_path / "report.html").write_text("old")
    process = start("price", job, "--paths", 500_000_000, "--report", tmp_path / "report.html")
    wait_for(process, "Simulating")
    process.send_signal(signal.SIGINT)
    _, messages = process.communicate(timeout=60)
    assert process.returncode == 130 and "interrupted" in messages and "Traceback" not in messages
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "report.html"]
    assert (tmp_path / "report.html").read_text() == "old"


def cluster(process_id, port):
    return "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id", process_id


@pytest.fixture
def port():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives would listen on this host's name, which is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def reference():
    model = jc.SLI(
        jc.LocalIntensity(names=12, rate=2.0), jc.LogOU(reversion=2.0, volatility=0.8, jump=2.0)
    )
    trade = jc.ForwardTranche(start=0.5, maturity=1.0, attachment=0.02, detachment=0.12)

    def value(model):
        return jc.price(model, trade, jc.Market(rate=0.0), method=jc.Lattice()).value

    leaves = (lambda model: model.local.rate, lambda model: model.factor.jump)
    return [value(model), *(central_difference(value, model, where, 1e-4) for where in leaves)]


def assert_matches(output, reference):
    found = json.loads(output)
    figures = [found, found["greeks"]["model.local.rate"], found["greeks"]["model.factor.jump"]]
    for figure, expected in zip(figures, reference, strict=True):
        assert 0 < figure["stderr"] < 0.2 * abs(expected)
        assert_agree(
            jc.Result(np.array(figure["value"]), np.array(figure["stderr"])), expected, within=1e-3
        )


@pytest.mark.slow
def test_four_devices_give_the_right_price_and_greeks(start, job, reference):
    assert_matches(finish(start("price", job, "--greeks", "--json", "--devices", 4))[0], reference)


@pytest.mark.slow
def test_two_processes_give_the_right_price_and_greeks(start, job, port, reference):
    peers = [start("price", job, "--greeks", "--json", *cluster(index, port)) for index in (0, 1)]
    assert_matches(finish(peers[0])[0], reference)
    assert finish(peers[1])[0] == ""


@pytest.mark.slow
def test_a_lost_process_ends_the_run_with_an_error(start, job, port):
    peers = [start("price", job, "--paths", 500_000_000, *cluster(index, port)) for index in (0, 1)]
    wait_for(peers[0], "%")
    peers[1].kill()
    output, messages = peers[0].communicate(timeout=120)
    assert peers[0].returncode == 1 and output == ""
    assert "a process was lost" in messages and "Traceback" not in messages
