"""The columns of a table of quotes."""

from jaxcred.io.tables.roles import CURRENCY, DATE, QUOTE, RECOVERY, UNIT, Role
from jaxcred.io.tables.units import Units

STRIKES = Units("strikes", {"decimal": (0, 1), "percent": (1.0001, 100)})
UPFRONTS = Units(
    "upfront", {"decimal": (0, 1), "percent": (0, 100), "bp": (100.01, 1e4)}, outlier=50
)
PRICES = Units("price", {"decimal": (0, 2), "percent": (2.0001, 200)})
#: An equity tranche pays a hundred times what a senior one does, and is no outlier.
SPREADS = Units(
    "running",
    {"decimal": (0, 0.6), "percent": (0.1, 20), "bp": (0.3, 5e4)},
    labelled={"decimal": (0, 1), "percent": (0.1, 60), "bp": (0.3, 5e4)},
    outlier=200,
    floors={"bp": 0.5},
)
COUPONS = Units("coupon", {"decimal": (0, 0.15), "percent": (0.2, 15), "bp": (10, 5e4)})
_PREMIUM = "spread|sprd|running|coupon|cpn|premium|price"

MATURITY = Role(
    "maturity",
    "(index)?maturity(date)? (index)?tenor(years|months)? (index)?term maturity(years|months) "
    "expiry enddate mat years",
    holds="maturities",
)
ATTACHMENT = Role("attachment", "attach(ment)?(point|pt)? att ap lower(strike|bound)? k1", STRIKES)
DETACHMENT = Role(
    "detachment", "(detach(ment)?|exhaust(ion)?)(point|pt)? det dp upper(strike|bound)? k2", STRIKES
)
TRANCHE = Role(
    "tranche", "tranche(s|name|label|id) strikes? attach(ment)?detach(ment)?", holds="labels"
)
INSTRUMENT = Role("instrument", "instrumenttype type product(type)?", holds="labels")
QUOTE_TYPE = Role(
    "quote_type", "quot(e|ing|ation)(convention|style|kind) quotedas convention", holds="labels"
)
UPFRONT = Role(
    "upfront", "(points|pts)?upfront(fee|payment|premium|points)? uf puf", UPFRONTS, hint="upfr"
)
PRICE = Role("price", "(clean|index)price", PRICES, hint=_PREMIUM)
SPREAD = Role("spread", "(par|breakeven)?(spreads?|sprd) premium", SPREADS, hint=_PREMIUM)
RUNNING = Role("running", "running(spread|premium)", SPREADS, hint=_PREMIUM)
COUPON = Role(
    "coupon", "(running|fixed|standard|index)?(coupon|cpn)(rate)? fixedrate", COUPONS, hint=_PREMIUM
)
CONVENTIONAL = Role("conventional_spread", "(quoted|conv|flat)spread", SPREADS, hint=_PREMIUM)
WIDTH = Role("bid_ask", "bid(ask|offer)(spread|width)?")
DEFAULTS = Role(
    "defaults",
    "(n|no|num|number)?(of)?(defaults|defaulted(names)?|creditevents) defaultcount",
    hint="defaults|defaulted",
)
FACTOR = Role(
    "index_factor",
    "(pool|current)?factor",
    Units("index_factor", {"decimal": (0, 1), "percent": (1.0001, 100)}),
    hint="indexfactor",
)
LOSS = Role(
    "loss",
    "(cumulative|cum|reali[sz]ed|index|pool|accumulated)?loss(es)?(todate)?",
    Units("loss", {"decimal": (0, 0.5), "percent": (0.02, 100)}),
)
NAMES = Role("names", "(n|no|num|number)(of)?(names|constituents) constituents")
INDEX = Role("index_name", "index(family|ticker|id)? family", holds="labels")
SERIES = Role("series", "indexseries", holds="labels")
VERSION = Role("version", "indexversion", holds="labels")

ROLES = (
    *(DATE, MATURITY, ATTACHMENT, DETACHMENT, TRANCHE, INSTRUMENT, QUOTE_TYPE, UPFRONT, SPREAD),
    *(PRICE, RUNNING, COUPON, CONVENTIONAL, QUOTE, WIDTH, UNIT, DEFAULTS, FACTOR, LOSS, NAMES),
    *(RECOVERY, INDEX, SERIES, VERSION, CURRENCY),
)
