"""Tables of trades give the products that their constructors would, and name every bad row."""

import equinox as eqx
import pytest

import jaxcred as jc
from jaxcred.io.jobs import read_job
from jaxcred.io.trades import read_book

KINDS = {cls.kind: cls for cls in (jc.CDS, jc.Index, jc.Tranche, jc.Basket)}


def read(tmp_path, text, **options):
    (tmp_path / "trades.csv").write_text(text)
    return read_book(tmp_path / "trades.csv", KINDS, ["ALDER", "BEECH", "007"], **options)


def test_rows_become_what_the_constructors_make(tmp_path):
    book = read(
        tmp_path,
        "Trade ID;Product;Name;Maturity;Coupon (bp);Notional;Side;attachment_pct;detachment_pct;"
        "order;accrued\n"
        "A;CDS;007;20.06.2030;100;2.500.000,50;Sell;;;;\n"
        "B;tranche;;5 Yr;500;;;3;7;;\n"
        "C;basket;;2,5;;;buy;;;2;no\n",
    )
    expected = [
        jc.CDS(name="007", maturity="2030-06-20", running=0.01, notional=2500000.5, side="sell"),
        jc.Tranche(maturity="5Y", running=0.05, attachment=0.03, detachment=0.07),
        jc.Basket(maturity=2.5, order=2, accrued=False),
    ]
    assert eqx.tree_equal(book, jc.Book(expected, ids=["A", "B", "C"]))


def test_every_bad_row_is_named_at_once(tmp_path):
    with pytest.raises(jc.InputError) as raised:
        read(
            tmp_path,
            "id,product,name,maturity,running_bp,notional,side\n"
            "T1,cds,Alderr,5Y,100,1,buy\n"
            "T2,cdss,ALDER,5Y,100,1,buy\n"
            "T3,cds,ALDER,5Y,-100,1,buy\n"
            "T4,cds,ALDER,,100,1,buy\n"
            "T5,index,ALDER,5Y,100,1,buy\n"
            "T6,cds,ALDER,5Y,100,ten,buy\n"
            "T7,cds,ALDER,5Y,100,1,buy\n"
            "T7,cds,BEECH,5Y,100,1,buy\n",
        )
    count, *lines = str(raised.value).splitlines()
    assert "7 trades" in count
    causes = ["'ALDER'?", "'cds'?", "is -100", "maturity is missing", "no key", "'ten'", "row 8"]
    for line, cause in zip(lines, causes, strict=True):
        assert cause in line
    assert "row 4 (T3): running_bp" in lines[2]


def test_an_unknown_column_is_never_passed_over(tmp_path):
    text = "id,product,maturity,runing_bp\nT1,index,5Y,100\n"
    with pytest.raises(jc.InputError, match="Did you mean 'running_bp'"):
        read(tmp_path, text)
    assert read(tmp_path, text, columns="unused=runing_bp").trades[0].running == 0


def test_a_job_reads_a_book_from_a_file(tmp_path):
    (tmp_path / "trades.csv").write_text("id,product,maturity,notional\nT1,index,3,5\nT2,cds,2,7\n")
    (tmp_path / "job.toml").write_text(
        '[model]\nkind = "hazard"\nhazard = 0.01\n[product]\nkind = "book"\nfile = "trades.csv"\n'
    )
    book = read_job(tmp_path / "job.toml").product
    assert book.ids == ("T1", "T2")
    assert eqx.tree_equal(book.trades[1], jc.CDS(maturity=2.0, notional=7.0))
