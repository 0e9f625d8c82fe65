"""The columns of a table of single names' spreads."""

from jaxcred.io.tables.roles import CURRENCY, DATE, QUOTE, RECOVERY, UNIT, Role
from jaxcred.io.tables.units import Units

#: The median name's widest spread tells the unit. Between 0.04 and 10 it leaves two choices: 0.35
#: is a distressed name in decimals or a sound one in percent.
SPREADS = Units(
    "spreads",
    {"decimal": (0, 3), "percent": (0.04, 10), "bp": (2, 1e5)},
    labelled={"decimal": (0, 10), "percent": (0.02, 100), "bp": (0.3, 1e5)},
    by_median=True,
    floors={"bp": 2},
    primary=True,
)

NAME = Role(
    "name",
    "ticker company companyname entity entityname referenceentity issuer issuername obligor "
    "shortname credit names symbol redcode id (markit|bbg|bloomberg)(ticker|redcode) security",
    holds="labels",
)
MATURITY = Role(
    "maturity",
    "maturitydate tenors? term (maturity|tenor|term)(in)?(years?|y|months) years",
    holds="maturities",
)
SPREAD = Role(
    "spread", "par (par)?(spreads?|sprd)", SPREADS, hint="spread|sprd|senior|snr|sub(lt2|ord.*)?$"
)
CONVENTIONAL = Role("conventional_spread", "(quoted|conv|flat)sprear?d", SPREADS)
UPFRONT = Role("upfront", "(points|pts|all)?upfront puf uf (clean)?price")
COUPON = Role("coupon", "(running|fixed|primary)?(coupon|cpn) running(spread)?")
QUOTE_TYPE = Role("quote_type", "quot(e|ing)convention quotedas", holds="labels")
LOSS_GIVEN_DEFAULT = Role("lgd", "lossgivendefault", RECOVERY.units)
WEIGHT = Role("weight", "(index)?weight(s|ing)? wgt notional")
TIER = Role("tier", "seniority(level|tier)? rank debttype", holds="labels")
CLAUSE = Role("clause", "doc(umentation)?clause restructuring(type|clause)? doc", holds="labels")
STRIKE = Role("tranche", "attach(ment)?(point)? detach(ment)?(point)?", holds="labels")

#: What tells one name's curves apart.
QUALIFIERS = (TIER, CURRENCY, CLAUSE)
ROLES = (
    *(DATE, NAME, MATURITY, SPREAD, QUOTE, RECOVERY, LOSS_GIVEN_DEFAULT, *QUALIFIERS, UNIT),
    *(CONVENTIONAL, UPFRONT, COUPON, QUOTE_TYPE, WEIGHT, STRIKE),
)
