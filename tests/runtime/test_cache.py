"""Programs on disk. Whatever happens to the files, the numbers must stay right."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import compilations

import jaxcred as jc
from jaxcred.runtime import cache
from jaxcred.runtime.programs import compiled, forget_programs

MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


@compiled
def solved(market, matrix, label):
    return market, jnp.linalg.solve(matrix, market.discount(np.array([1.0, 2.0]))), label


@pytest.fixture
def folder(tmp_path):
    jc.use_cache(tmp_path / "cache")
    yield tmp_path / "cache"
    jc.use_cache()


def is_traced_afresh(label, rate=0.1):
    """Run as a new process would. The label keeps each test's programs out of JAX's own cache."""
    with compilations() as names:
        market, found, echo = solved(jc.Market(rate=rate), MATRIX, label)
    forget_programs()
    np.testing.assert_allclose(MATRIX @ np.asarray(found), np.exp([-rate, -2 * rate]), rtol=1e-14)
    assert type(market) is jc.Market and echo == label
    return any("solved" in name for name in names)


def unique(folder, suffix=""):
    return f"{folder} {folder.parent.stat().st_mtime_ns} {suffix}"


def test_a_program_on_disk_serves_other_numbers_and_no_other_choice(folder):
    assert is_traced_afresh(unique(folder))
    assert not is_traced_afresh(unique(folder), rate=0.2)
    assert is_traced_afresh(unique(folder, "other"))
    with jax.default_matmul_precision("highest"):
        assert is_traced_afresh(unique(folder))


def test_another_release_does_not_use_it(folder, monkeypatch):
    is_traced_afresh(unique(folder))
    monkeypatch.setattr(cache, "_environment", lambda: "another")
    assert is_traced_afresh(unique(folder))


@pytest.mark.parametrize("damage", ["cut", "flipped", "another's", "unloadable", "lost"])
def test_a_damaged_file_costs_only_time(folder, damage):
    is_traced_afresh(unique(folder, "other"))
    (other,) = folder.iterdir()
    is_traced_afresh(unique(folder))
    (path,) = set(folder.iterdir()) - {other}
    content = path.read_bytes()
    if damage == "unloadable":
        store = cache.current_cache()
        store.write(path.name, (store.read(path.name)[0], b"no code"))
    elif damage == "lost":
        path.unlink()
    else:
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
        forms = {"cut": content[:50], "flipped": flipped, "another's": other.read_bytes()}
        path.write_bytes(forms[damage])
    assert is_traced_afresh(unique(folder))
    is_traced_afresh(unique(folder))  # nor is anything unsound written in its place


def test_a_folder_that_cannot_be_written_costs_only_time(folder):
    (folder / "file").write_text("")
    jc.use_cache(folder / "file" / "cache")
    assert is_traced_afresh(unique(folder)) and is_traced_afresh(unique(folder))


def test_the_programs_that_were_used_longest_ago_go_first_and_other_files_stay(folder):
    (folder / "notes.txt").write_text("mine" * 10**5)
    for suffix in "aba":
        is_traced_afresh(unique(folder, suffix))
    size = max(path.stat().st_size for path in folder.glob("*.program"))
    jc.use_cache(folder, max_mib=2.5 * size / 2**20)
    is_traced_afresh(unique(folder, "c"))
    assert len(list(folder.glob("*.program"))) == 2 and (folder / "notes.txt").exists()
    assert [is_traced_afresh(unique(folder, x)) for x in "acb"] == [False, False, True]
    with pytest.raises(jc.InputError, match="max_mib"):
        jc.use_cache(folder, max_mib=0)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("fault", [0o770, 0o707, "owner"])
def test_a_folder_that_others_could_write_to_is_neither_read_nor_written(
    folder, fault, monkeypatch
):
    is_traced_afresh(unique(folder))
    files = list(folder.iterdir())
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(fault)
    with pytest.warns(jc.JaxcredWarning, match="is not used, since .*other"):
        jc.use_cache(folder)
    monkeypatch.undo()
    assert is_traced_afresh(unique(folder)) and is_traced_afresh(unique(folder, "new"))
    assert list(folder.iterdir()) == files


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_nor_is_a_file_that_others_could_write_to_read(folder):
    is_traced_afresh(unique(folder))
    next(folder.iterdir()).chmod(0o666)
    assert is_traced_afresh(unique(folder))


def test_a_program_that_holds_your_own_code_is_not_kept(folder):
    is_traced_afresh(unique)
    assert not list(folder.iterdir())


def test_a_history_that_is_loaded_from_disk_still_names_its_fault(folder, monkeypatch):
    markets = [jc.Market(trade_date=day, rate=0.03) for day in ("2024-02-05", "2024-02-06")]
    for _ in range(2):
        monkeypatch.setattr("jaxcred.core.status._MESSAGES", {})
        with pytest.raises(jc.InputError, match="No hazard rate gives"):
            jc.price_history(jc.Hazard(quoted_upfront=0.9), jc.CDS(maturity="1Y"), markets)
        forget_programs()
