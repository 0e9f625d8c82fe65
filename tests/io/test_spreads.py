import numpy as np
import pytest

import jaxcred as jc


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "spreads.csv"
    path.write_text(text, encoding)
    return jc.read_spreads(path)


@pytest.mark.parametrize(
    "text",
    [
        "name,6M,5Y,recovery\nAsh,12.5,80,0.4\nBirch,,1200,0.25\n",
        "\ufeffTicker,6M,5Y,Recovery\r\nAsh,12.5,80,0.40\r\nBirch,#N/A,1200,0.25\r\n",
        ",Company,Size,Recovery rate,6 Mo,5 Yr,,\n1,Ash,9,0.4,12.5,80,,\n2,Birch,5,0.25,,1200,,",
        "Levels\nFirma;Spread6m;60M (bp);Recovery (%);7Y\nAsh;12,5;80;40;\nBirch;;1.200;25;\n",
        "name\t0.5Y\t5Y\trecovery\nAsh\t0.125%\t0.8%\t40%\nBirch\t-\t12%\t25%\n",
    ],
)
def test_every_spelling_gives_the_same_spreads(tmp_path, text):
    spreads = read(tmp_path, text)
    assert (spreads.names, spreads.maturities) == (("Ash", "Birch"), ("6M", "5Y"))
    np.testing.assert_allclose(spreads.quoted, [[0.00125, 0.008], [0, 0.12]])
    assert spreads.is_quoted.tolist() == [[True, True], [False, True]]
    np.testing.assert_allclose(spreads.recovery, [0.4, 0.25])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,5Y\nAsh,-5\n", "row 2: 5Y: is -5 for Ash"),
        ("name,5Y\nAsh,0.8\n", "--unit spreads=decimal or --unit spreads=percent"),
        ("name,5Y,60M\nAsh,80,81\n", "Keep one"),
        ("name,5Y\nAsh,80\nAsh,90\n", "rows 2 and 3"),
        ("name,5Y,recovery\nAsh,80,0.4\nBirch,,0.4\n", "Birch has no spread"),
        ("name,5Y,recovery\nAsh,80,1\n", "below 100%"),
        ("name,level\nAsh,80\n", "no column of spreads"),
        ("3Y,5Y\n70,80\n", "no column name"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, text, words):
    with pytest.raises(jc.InputError, match=words):
        read(tmp_path, text)


def test_a_blank_recovery_is_filled_in_aloud(tmp_path):
    with pytest.warns(jc.JaxcredWarning, match="first Birch, state no recovery"):
        spreads = read(tmp_path, "name,5Y,recovery\nAsh,80,0.3\nBirch,90,\n")
    np.testing.assert_allclose(spreads.recovery, [0.3, 0.4])


def test_a_row_of_totals_is_left_out_but_a_company_called_total_is_not(tmp_path):
    with pytest.warns(jc.JaxcredWarning, match="row 4 .Total. is left out"):
        assert len(read(tmp_path, "name,5Y\nAsh,80\nBirch,90\nTotal,170\n")) == 2
    assert len(read(tmp_path, "name,5Y\nAsh,80\nBirch,90\nTotal,35\n")) == 3
