"""Tables laid out as vendors and desks lay them out. All figures are made up."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcred as jc
from jaxcred.io.jobs import read_job
from jaxcred.io.spreads import read_pool
from jaxcred.io.tables.record import recording


@pytest.fixture
def table(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n"))
        return tmp_path / name

    return save


def rows(quotes):
    """Each quote as its label, its upfront in percent and its running spread in bp."""
    figures = zip(np.asarray(quotes.upfront) * 100, np.asarray(quotes.running) * 1e4, strict=True)
    return [(quotes.label(at), round(u, 6), round(r, 6)) for at, (u, r) in enumerate(figures)]


THREE = [("5Y index", 0, 54.7), ("5Y 0-3%", 30.5, 100), ("5Y 3-7%", 0, 231.5)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "Tenor,Tranche,Upfront %,Spread / 5Y,Index,,54.7"
            " / 5Y,0%-3%,30.5,100 / 5Y,3 to 7,,231.5",
            {},
        ),
        (
            "Tenor,Bid,Ask,Last,0-3,0-3 upfront,3-7,0-100"
            " / 5Y,54.5,54.9,54.86,864.68,30.5,231.5,58.4",
            {"columns": "coupon=100bp,unused=0-100"},
        ),
        (
            "Tenor,Index_Mid,Equity_0_3_Spread,Equity_0_3_Upfront,Mezz_3_7_Spread,Coupon"
            " / 5Y,54.7,864.68,30.5,231.5,100",
            {},
        ),
        (
            "IndexName,IndexSeries,IndexTerm,Attachment,Detachment,TrancheUpfrontBid,"
            "TrancheUpfrontAsk,TrancheSpreadBid,TrancheSpreadAsk"
            " / IG,9,5Y,0,1,,,0.00545,0.00549 / IG,9,5Y,0,0.03,30%,31%,0.01,0.01"
            " / IG,9,5Y,0.03,0.07,,,0.0230,0.0233 / IG,8,5Y,0,1,,,0.004,0.0041",
            {"where": "series=9"},
        ),
        (
            "Tranche,5Y / Index,54.7 / 0-3%,30.5% / 3-7%,231.5",
            {"columns": {"coupon": "100bp"}},
        ),
        (
            "tenor,tranche,quote,unit,coupon / 5Y,index,54.7,bp, / 5Y,0-3,30.5,%,100"
            " / 5Y,3-7,231.5,bp,",
            {},
        ),
        (
            "tenor,name,type,PX_LAST,running_bp / 5Y,IG index,spread,54.7, / "
            "5Y,IG 0-3,price,69.5,100 / 5Y,IG 3-7,spread,231.5,",
            {},
        ),
        (
            "Tenor,Index,,0-3 upfront,,3-7, / ,Bid,Ask,Bid,Ask,Bid,Ask"
            " / 5Y,54.5,54.9,30,31,230,233",
            {"columns": "coupon=100bp"},
        ),
        (
            "tenor,k1,k2,upfront_pct,spread_bp,coupon_bp"
            " / 5Y,0,100,#N/A Field Not Applicable,54.7,100"
            " / 5Y,0,3,30.5,#N/A N/A,100 / 5Y,3,7,0,231.5,100",
            {},
        ),
        (
            "T,Lo,Hi,Cash,Pays / 5Y,0,100,,54.7 / 5Y,0,3,30.5,100 / 5Y,3,7,,231.5",
            {"columns": "maturity=T,attachment=Lo,detachment=3,upfront_pct=Cash,running=pays"},
        ),
    ],
)
def test_layouts_of_quotes(table, text, options):
    assert rows(jc.read_quotes(table(text), **options)) == THREE


HEAD = "maturity,attachment_pct,detachment_pct,"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("price,coupon_bp,upfront_pct / 5Y,0,100,107.62,500,", ("5Y index", -7.62, 500)),
        ("price,running_bp,upfront_pct / 5Y,0,100,107.62,500,0", ("5Y index", -7.62, 500)),
        ("price,running_bp,upfront_pct / 5Y,0,100,107.62,326.4,0", ("5Y index", 0, 326.4)),
        ("upfront_pct,spread_bp,running_bp / 5Y,3,7,,121.8,100", ("5Y 3-7%", 0, 121.8)),
        ("upfront_pct,running_bp,coupon_bp / 5Y,3,7,2,231.1,100", ("5Y 3-7%", 2, 100)),
    ],
)
def test_what_a_row_pays(table, text, expected):
    assert rows(jc.read_quotes(table(HEAD + text))) == [expected]


@pytest.mark.parametrize(
    ("text", "is_upfront"),
    [
        ("upfront_pct,running_bp / 5Y,3,7,0,100", False),
        ("upfront_pct,running_bp,quote_type / 5Y,3,7,0,100,upfront", True),
        ("upfront_pct,spread_bp,coupon_bp / 5Y,3,7,0,,100", True),
        ("price,coupon_bp / 5Y,3,7,100,100", True),
    ],
)
def test_an_upfront_of_exactly_zero(table, text, is_upfront):
    quotes = jc.read_quotes(table(HEAD + text))
    assert (quotes.is_upfront, rows(quotes)) == ((is_upfront,), [("5Y 3-7%", 0, 100)])


def test_a_seasoned_index_with_a_conventional_spread_and_widths(table):
    quotes = jc.read_quotes(
        table(
            f"{HEAD}upfront_bid,upfront_ask,quoted_spread_bp,coupon_bp,defaults,index_factor,loss_pct"
            " / 5Y,0,100,,,326,500,3,0.97,2.1 / 5Y,0,15,40,41,,500,3,0.97,2.1"
        )
    )
    assert (quotes.is_conventional, quotes.is_upfront) == ((True, False), (False, True))
    assert (quotes.defaults, quotes.index_factor, quotes.loss) == (3, 0.97, pytest.approx(0.021))
    found = [quotes.quoted, quotes.coupon, quotes.bid_ask]
    np.testing.assert_allclose(found, [[0.0326, 0.405], [0.05, 0.05], [0, 0.01]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + "upfront_pct,spread_bp / 5Y,0,3,30,864.68", "par spread.*coupon=100bp"),
        (HEAD + "upfront_pct,price,coupon_bp / 5Y,0,100,7.62,107.62,500", "price=none"),
        (HEAD + "upfront_pct,price,coupon_bp / 5Y,0,100,,,500", "a coupon is no quote"),
        (HEAD + "spread / 5Y,0,3,10.34 / 5Y,3,6,41.59", "upfront=none"),
        (HEAD + "last,coupon_bp / 5Y,0,100,107.62,500", "the price or the spread"),
        (
            HEAD + "upfront_pct,running_bp,bid,ask / 5Y,0,3,,500,60,61",
            "upfront_bid=bid.*upfront_ask=ask",
        ),
        ("Tenor,0-3 upfront,0-3 running / 5Y,28.3,821.54", "par spread.*'0-3 running=0-3 running'"),
        (HEAD + "quoted_spread_bp / 5Y,0,100,326", "needs its coupon"),
        (HEAD + "spread_bp,par_spread_bp / 5Y,3,6,41,42", "two columns"),
        (HEAD + "spread_bid / 5Y,3,6,41", "only one side"),
        (HEAD + "running_bp,dealer_upfront / 5Y,3,6,100,2.5", "may hold the upfront"),
        (HEAD + "running_bp,defaults / 5Y,3,6,41,1 / 5Y,6,9,12,2", "defaults=none"),
        (HEAD + "running_bp,series / 5Y,3,6,41,8 / 7Y,3,6,52,9", "--where series=8"),
        ("Tenor,Bid,Ask,0-100,3-7 / 5Y,54.5,54.9,58.4,231", "unused=0-100"),
        ("Tenor,Tranche,Spread / 5Y,03-Jul-2025,231", "turns a bare 3-7 into a date"),
        ("name,1Y,5Y / Ash,40,120", "jaxcred bootstrap"),
        ("ticker,tenor,spread / Ash,5Y,120", "jaxcred bootstrap"),
    ],
)
def test_quotes_that_are_refused(table, text, words):
    with pytest.raises(jc.InputError, match=words):
        jc.read_quotes(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,Index,0-3 upfront,0-3 coupon / 5Y,54.7,,500",
        "Tenor,Tranche,Upfront,Spread / 5Y,Index,,54.7 / 5Y,0-3%,#N/A N/A,#N/A N/A",
    ],
)
def test_a_tranche_that_has_no_quote_is_skipped_aloud(table, text):
    with pytest.warns(jc.JaxcredWarning, match="skipped as"):
        assert rows(jc.read_quotes(table(text))) == THREE[:1]


def test_flags_must_be_true_or_false():
    quotes = jc.read_quotes({"maturity": 5, "tranche": "3-7%", "running_bp": 99})
    assert dataclasses.replace(quotes, is_upfront=np.array([1])).is_upfront == (True,)
    with pytest.raises(jc.InputError, match=r"is_upfront.*True or False"):
        dataclasses.replace(quotes, is_upfront=["false"])


COMPOSITE = (
    'Composites by Convention /  / "Date","Ticker","ShortName","RedCode","Tier","Ccy","DocClause",'
    '"Spread1y","Spread5y","Recovery","Rating5y","CompositeDepth5y","CompositeLevelRecovery"'
    " / 11-APR-25,ASH,Ash Inc,X1,SNRFOR,USD,XR14,0.9%,1.9%,40%,A,4,Tier"
    " / 14-APR-25,ASH,Ash Inc,X1,SNRFOR,USD,XR14,0.4%,1.2%,40%,A,4,Tier"
    " / 14-APR-25,ASH,Ash Inc,X1,SUBLT2,USD,XR14,,2.5%,20%,B,3,Tier"
    " / 14-APR-25,ELM,Elm plc,X2,SNRFOR,EUR,MM14,35%,31%,25%,C,9,Tier"
)


def test_a_composite_is_told_apart_by_date_and_tier(table):
    with recording() as records:
        spreads = jc.read_spreads(table(COMPOSITE), trade_date="2025-04-14")
    assert spreads.names == ("ASH SNRFOR", "ASH SUBLT2", "ELM")
    np.testing.assert_allclose(spreads.quoted, [[0.004, 0.012], [0, 0.025], [0.35, 0.31]])
    for words in (
        "3 of 4 rows, dated 2025-04-14",
        "Spread5y as spread in percent",
        "unused: Short",
    ):
        assert words in records[0].line
    with pytest.raises(jc.InputError, match="--where Tier=SNRFOR"):
        read_pool(table(COMPOSITE), trade_date="2025-04-14")
    pool = read_pool(table(COMPOSITE), trade_date="2025-04-14", where="tier=snrfor")
    assert pool.names == ("ASH", "ELM")
    with pytest.warns(jc.JaxcredWarning, match="no row dated 2025-04-11 for ELM"):
        jc.read_spreads(table(COMPOSITE), trade_date="2025-04-11")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Ticker,CDS_RECOVERY_RATE,CDS 1Y,CDS5Y / Ash,0.4,40,120 / Elm,0.25,3500,3100", {}),
        ("name,LGD,1Y,5Y,5Y change,5Y DV01 / Ash,60,40,120,1,4.5 / Elm,75,3500,3100,9,2", {}),
        ("Tenor,Ash,Elm (bp) / 1Y,40,3500 / 5Y,120,3100 / Recovery,40,25", {}),
        (",Ash,Elm / 1Y,0.004,35% / 5Y,0.012,31% / Recovery,0.4,0.25", {}),
        (
            "ticker,tenor,runningcoupon,parspread,convspreard,upfront,cdsrealrecovery"
            " / Ash,1Y,0.01,0.004,0.0041,-0.006,0.4 / ASH.,5Y,0.01,0.012,0.0119,0.009,0.4"
            " / Elm,1Y,0.05,0.35,0.34,0.2,0.25 / Elm,5Y,0.05,0.31,0.32,0.5,0.25",
            {"unit": "decimal"},
        ),
        (
            "name,tenor,value,unit,rr / Ash,1Y,40,bp,0.4 / Ash,5Y,120,bp,0.4"
            " / Elm,1Y,35,%,0.25 / Elm,5Y,31,%,0.25",
            {"columns": "spread=value"},
        ),
        ("name,1Y,5Y,recovery / Ash,0.4,1.2,0.4 / Elm,35,31,0.25", {"unit": "percent"}),
        (
            "name,ConvSpread1y,ConvSpread5y,RealRecovery,AssumedRecovery"
            " / Ash,40,120,0.4,0.4 / Elm,3500,3100,0.25,0.4",
            {"columns": "spread=ConvSpread,recovery=RealRecovery"},
        ),
        ("Ash,40,120,40 / Elm,3500,3100,25", {"columns": "name=1,1Y=2,5Y=3,recovery=4"}),
    ],
)
def test_layouts_of_spreads(table, text, options):
    spreads = jc.read_spreads(table(text), **options)
    assert (spreads.names, spreads.maturities) == (("Ash", "Elm"), ("1Y", "5Y"))
    np.testing.assert_allclose(spreads.quoted, [[0.004, 0.012], [0.35, 0.31]])
    np.testing.assert_allclose(spreads.recovery, [0.4, 0.25])


def test_a_download_under_bloomberg_tickers():
    frame = pd.DataFrame(
        {"ASH CDS USD SR 1Y D14 Corp": [39, 40], "ASH CDS USD SR 5Y D14 Corp": [119, 120]},
        pd.to_datetime(["2025-04-11", "2025-04-14"]),
    )
    spreads = jc.read_spreads(frame, trade_date=datetime.date(2025, 4, 14))
    assert spreads.names == ("ASH USD SR",)
    np.testing.assert_allclose(spreads.quoted, [[0.004, 0.012]])


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("name,5Y / A,1.2 / B,3.1 / C,31", {}, "--unit spreads=percent"),
        ("name,5Y / A,1.2 / B,31 / C,60", {}, "--unit spreads=percent"),
        ("name,5Y / A,0.35", {}, "--unit spreads=decimal"),
        ("name,5Y (bp) / A,0.004 / B,0.012 / C,0.35", {}, "unlikely in bp"),
        ("name,1Y,5Y / A,0.004,120", {}, "under 0.1bp"),
        ("name,5Y,recovery / A,80,0.4 / B,90,0.4 / C,99,40", {}, "C: row 4: recovery"),
        ("name,5Y,recovery,cds_recovery / A,80,0.4,0.3", {}, "--columns recovery=cds_recovery"),
        ("name,5Y,my_recov_guess / A,80,0.3", {}, "may hold the recovery"),
        ("name,5Y,rr / A,80,0.3", {"columns": "recovery=rrr"}, "Did you mean 'rr'"),
        ("name,5Y,x / A,80,0.3", {"columns": "recovry=x"}, "Did you mean 'recovery'"),
        ("name,5Y / A,80", {"where": "name=B"}, "is never 'b'"),
        ("name,1Y,5Y upfront / A,80,12", {}, "holds upfronts"),
        ("name,ConvSpread5y / A,80", {}, "--columns spread=convspread"),
        ("name,tenor,spread,upfront / A,5Y,500,35", {}, "that is a coupon"),
        ("name,tenor,spread,rr / A,1Y,50,0.4 / A,5Y,80,0.3", {}, "more than one recovery"),
        ("name,5Y bid,5Y ask / A,80,", {}, "no mid"),
        ("date,name,5Y / 2024-01-02,A,80 / 2025-01-02,B,90", {}, "2024-01-02.*--trade-date"),
        ("value_date,name,5Y / 2024-01-02,A,80 / 2025-01-02,B,90", {}, "--trade-date"),
        (HEAD + "running_bp / 5Y,3,6,41", {}, "jaxcred calibrate"),
    ],
)
def test_spreads_that_are_refused(table, text, options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.read_spreads(table(text), **options)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,name,5Y / 2024-04-25,A,80", "dated 2024-04-25, but is used for .* 2025-07-14"),
        ("date,name,5Y / 01/02/2025,A,80", "dated '01/02/2025', but"),
        ("name,0M,5Y / A,0,80", "skipped as expired: 0M"),
        ("name,1Y,5Y / A,#REF!,80", "#REF!"),
        ("name,5Y,recovery,stressed_recovery / A,80,0.4,0.1", "'stressed_recovery' is left unused"),
    ],
)
def test_spreads_that_get_a_warning(table, text, words):
    with pytest.warns(jc.JaxcredWarning, match=words):
        spreads = jc.read_spreads(table(text), trade_date="2025-07-14")
    assert spreads.maturities == ("5Y",) and spreads.quoted[0, 0] == pytest.approx(0.008)


def test_all_bad_names_are_listed_at_once_and_can_be_skipped(table):
    path = table("name,1Y,5Y,recovery / A,40,80,0.4 / B,-4,80,0.4 / C,4o,80,0.4 / D,,,0.4")
    with pytest.raises(jc.InputError, match=r"(?s)3 names.*for B.*C: row 4.*D has no.*--skip-bad"):
        jc.read_spreads(path)
    with pytest.warns(jc.FitWarning, match="3 left out"):
        assert jc.read_spreads(path, skip_bad=True).names == ("A",)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tenor,instrument,rate / 6M,future,0.05 / 2Y,swap,0.048", "only a deposit, a swap"),
        ("Tenor,Swap Rate / 1Y,3.53 / 2Y,3.31", "--currency"),
        ("tenor,zero_rate,compounding / 1Y,3.5,annual", "compounding=none"),
        ("tenor,zero_rate / 1Y,0.03 / 2Y,0.035 / 5Y,3.9", "--unit zero_rate"),
        ("tenor,zero_rate / 1Y,-0.12 / 2Y,-0.1 / 5Y,0.05", "--unit zero_rate=percent"),
    ],
)
def test_curves_that_are_refused(table, text, words):
    with pytest.raises(jc.InputError, match=words):
        jc.read_curve(table(text))


@pytest.mark.parametrize(
    ("text", "instruments"),
    [
        ("tenor,instrument,rate / 6M,Deposit,0.05 / 2Y,swap,0.048", ("deposit", "swap")),
        (
            "Date,Tenor,Kind,Rate / 2014-10-16,1Y,M,0.05 / 2014-10-16,2Y,S,0.048",
            ("deposit", "swap"),
        ),
        ("Tenor,OIS Curve Mid / 1Y,5.0 / 2Y,4.8", ("ois", "ois")),
    ],
)
def test_par_rates_are_not_read_as_zero_rates(table, text, instruments):
    curve = jc.read_curve(table(text))
    assert curve.instruments == instruments
    np.testing.assert_allclose(curve.par_rates, [0.05, 0.048])


def test_unequal_weights_go_with_the_spreads(table):
    text = "name,tenor,spread_bp,weight / A,1Y,40,3 / B,5Y,90,1 / A,5Y,80,3"
    model = jc.Hazard(spreads=jc.read_spreads(table(text)))
    np.testing.assert_allclose(model.shares, [0.75, 0.25])


def test_a_job_picks_its_date_in_every_table_and_checks_the_recovery(table):
    table("date,tenor,zero bid,zero ask / 2025-04-11,5Y,3,3.2 / 2025-04-14,5Y,4,4.2", "curve.csv")
    table(
        "date,tenor,tranche,spread,recovery / 2025-04-11,5Y,index,61,30 / 2025-04-14,5Y,index,55,30"
    )
    text = (
        '[market] / trade_date = 2025-04-14 / curve = "curve.csv"'
        ' / [model] / kind = "local-intensity"'
        ' / local = {kind = "calibrated", quotes = "table.csv", recovery = 0.3}'
        ' / [product] / kind = "index" / maturity = "5Y"'
    )
    job = read_job(table(text, "job.toml"))
    np.testing.assert_allclose(
        [job.market.curve.zero_rates, job.model.quotes.quoted], [[0.041], [0.0055]]
    )
    with pytest.raises(jc.InputError, match=r"recovery: is 0\.3 in the table, but 0\.4"):
        read_job(table(text.replace(", recovery = 0.3", ""), "job.toml"))
