"""ORE's side of the desk benchmarks. It runs in its own environment, and times itself.

The first line of input describes the market and the trades. Each further line asks for their
values. The time is ORE's own count of the pricing alone, without the building of the market and
the trades.
"""

import json
import sys
import tempfile

import ORE as ore


def xml(tag, *children, **attributes):
    """An element. A dictionary stands for one child for each of its keys."""
    parts = (
        "".join(xml(*item) for item in child.items()) if isinstance(child, dict) else str(child)
        for child in children
    )
    named = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return f"<{tag}{named}>{''.join(parts)}</{tag}>"


def set_market(inputs, setup):
    """A flat rate, a flat hazard for each name, one volatility and one base correlation.

    This sets up their curves, and returns their quotes.
    """
    hazards = {f"N{row}": hazard for row, hazard in enumerate(setup["hazards"])}
    hazards["N0_5Y"] = hazards["N0"]  # an option reads its index's curve under this name
    zero, expiries = "ZERO/RATE/USD/FLAT/A365/30Y", sorted({x[0] for x in setup["options"]})
    volatilities = [f"INDEX_CDS_OPTION/RATE_LNVOL/N0/{expiry}" for expiry in [*expiries, "2Y"]]
    quotes = {zero: setup["rate"]} | dict.fromkeys(volatilities, setup["volatility"])
    by_expiry = {"Quotes": "".join(xml("Quote", name) for name in volatilities)}
    by_expiry |= {"Interpolation": "Linear", "Extrapolation": "Flat"}
    for strike in ("0.03", "0.07"):
        quotes[f"CDS_INDEX/BASE_CORRELATION/N0/5Y/{strike}"] = setup["correlation"]
    daily, credit = {"DayCounter": "A365", "Calendar": "WeekendsOnly"}, []
    for name, hazard in hazards.items():
        rate, recovery = (
            f"HAZARD_RATE/RATE/{name}/SNRFOR/USD/30Y",
            f"RECOVERY_RATE/RATE/{name}/SNRFOR/USD",
        )
        quotes |= {rate: hazard, recovery: setup["recovery"]}
        keys = {"Currency": "USD", "Type": "HazardRate", "DayCounter": "A365"}
        keys |= {"RecoveryRate": recovery, "Quotes": {"Quote": rate}, "Conventions": "CDS"}
        credit.append(xml("DefaultCurve", {"CurveId": name, "CurveDescription": ""}, keys))

    cds = {"Id": "CDS", "SettlementDays": 0, "Frequency": "Quarterly", "Rule": "CDS2015"}
    cds |= {"PaymentConvention": "F", "SettlesAccrual": "true", "PaysAtDefaultTime": "true"}
    rates = {"Id": "ZERO", "TenorBased": "true", "Compounding": "Continuous"}
    rates |= {"TenorCalendar": "WeekendsOnly", "DayCounter": "A365"}
    inputs.setConventions(xml("Conventions", {"Zero": rates, "CDS": cds | daily}))

    segment = {"Direct": {"Type": "Zero", "Quotes": {"Quote": zero}, "Conventions": "ZERO"}}
    discount = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "USD", "DiscountCurve": ""}
    named = {"CurveId": "N0", "CurveDescription": ""} | daily
    skew = {"Terms": "5Y", "DetachmentPoints": "0.03,0.07", "SettlementDays": 0}
    skew |= {"BusinessDayConvention": "F", "Extrapolate": "true", "AdjustForLosses": "false"}
    curves = xml(
        "CurveConfiguration",
        {"YieldCurves": {"YieldCurve": discount | {"Segments": segment}}},
        xml("DefaultCurves", *credit),
        {"CDSVolatilities": {"CDSVolatility": named | {"Curve": by_expiry}}},
        {"BaseCorrelations": {"BaseCorrelation": named | skew}},
    )
    kinds = ("DiscountingCurves", "DefaultCurves", "CDSVolatilities", "BaseCorrelations")
    contents = (
        [xml("DiscountingCurve", "Yield/USD/FLAT", currency="USD")],
        [xml("DefaultCurve", f"Default/USD/{name}", name=name) for name in hazards],
        [xml("CDSVolatility", "CDSVolatility/N0", name="N0")],
        [xml("BaseCorrelation", "BaseCorrelation/N0", name="N0")],
    )
    parameters = xml(
        "TodaysMarket",
        xml("Configuration", {f"{kind}Id": "default" for kind in kinds}, id="default"),
        *(xml(kind, *own, id="default") for kind, own in zip(kinds, contents, strict=True)),
    )
    inputs.setCurveConfigs(curves)
    inputs.setTodaysMarketParams(parameters)
    return [f"{setup['trade_date']} {name} {value}" for name, value in quotes.items()]


def swap(setup, start, notional, is_bought=True):
    """The terms that an index and a tranche share."""
    rules = {"StartDate": start, "EndDate": setup["maturity"], "Tenor": "3M", "Rule": "CDS2015"}
    rules |= {"Calendar": "WeekendsOnly", "Convention": "F", "TermConvention": "U"}
    leg = {"LegType": "Fixed", "Payer": str(is_bought).lower(), "Currency": "USD"}
    leg |= {"Notionals": {"Notional": notional}, "DayCounter": "A360", "PaymentConvention": "F"}
    leg |= {"FixedLegData": {"Rates": {"Rate": setup["running"]}}, "ScheduleData": {"Rules": rules}}
    names = len(setup["hazards"])
    each = (
        {"IssuerId": row, "CreditCurveId": f"N{row}", "Weight": 1 / names} for row in range(names)
    )
    return {
        "SettlesAccrual": "true",
        "ProtectionPaymentTime": "atDefault",
        "ProtectionStart": start,
        "LegData": leg,
        "BasketData": "".join(xml("Name", own) for own in each),
    }


def option(setup, expiry, strike, is_payer):
    terms = {"LongShort": "Long", "Style": "European", "Settlement": "Cash"}
    terms |= {"PayOffAtExpiry": "false", "ExerciseDates": {"ExerciseDate": expiry}}
    index = {"CreditCurveId": "N0", "TradeDate": expiry} | swap(setup, expiry, 1.0, is_payer)
    data = {"OptionData": terms, "IndexCreditDefaultSwapData": index, "IndexTerm": "5Y"}
    data |= {"Strike": strike, "StrikeType": "Spread", "TradeDate": setup["trade_date"]}
    return {"TradeType": "IndexCreditDefaultSwapOption", "IndexCreditDefaultSwapOptionData": data}


def tranche(setup, attachment, detachment):
    data = {"Qualifier": "N0", "AttachmentPoint": attachment, "DetachmentPoint": detachment}
    return {"TradeType": "SyntheticCDO", "CdoData": data | swap(setup, setup["trade_date"], 1.0)}


def engine(product, model, name, of_model, of_engine):
    def listed(parameters):
        return "".join(xml("Parameter", value, name=key) for key, value in parameters.items())

    keys = {"Model": model, "ModelParameters": listed(of_model), "Engine": name}
    return xml("Product", keys, {"EngineParameters": listed(of_engine)}, type=product)


def make_engines(setup):
    """The tranche's settings are those of ORE's own example, in Examples/Products."""
    copula = {"min": -5, "max": 5, "steps": 64, "useStochasticRecovery": "true"}
    copula["recoveryRateGrid"] = ",".join(map(str, setup["recovery_levels"]))
    copula["recoveryRateProbabilities"] = ",".join(map(str, setup["recovery_chances"]))
    buckets = {"buckets": 372, "homogeneousPoolWhenJustified": "false"}
    on_index = {"Curve": "Index", "FepCurve": "Index"}
    return xml(
        "PricingEngines",
        engine(
            "IndexCreditDefaultSwap", "DiscountedCashflows", "MidPointIndexCdsEngine", {}, on_index
        ),
        engine("IndexCreditDefaultSwapOption", "Black", "BlackIndexCdsOptionEngine", {}, on_index),
        engine("SyntheticCDO", "GaussCopula", "Bucketing", copula, buckets),
    )


def priced(setup, folder):
    """The value of each trade, and the seconds that ORE spent in pricing them."""
    trades = [option(setup, *terms) for terms in setup["options"]]
    trades += [tranche(setup, *strikes) for strikes in setup["tranches"]]
    envelope = {"Envelope": {"CounterParty": "A"}}
    each = (xml("Trade", trade, envelope, id=row) for row, trade in enumerate(trades))
    inputs = ore.InputParameters()
    inputs.setAsOfDate(setup["trade_date"])
    inputs.setBaseCurrency("USD")
    inputs.setResultsPath(folder)
    inputs.setEntireMarket(True)
    inputs.setBuildFailedTrades(False)
    index = {"CreditIndexReferenceData": {"Underlying": {"Name": "N0", "Weight": 1.0}}}
    datum = xml("ReferenceDatum", {"Type": "CreditIndex"}, index, id="N0")
    inputs.setRefDataManager(xml("ReferenceData", datum))
    quotes = set_market(inputs, setup)
    inputs.setPricingEngine(make_engines(setup))
    inputs.setPortfolio(xml("Portfolio", *each))
    inputs.insertAnalytic("NPV")
    app = ore.OREApp(inputs, f"{folder}/log.txt", 1)
    app.run(ore.StrVector(quotes), ore.StrVector([]))
    if errors := app.getErrors():
        raise SystemExit(errors[0])
    app.closeLog()
    ids, values = column(app, "npv", "TradeId"), column(app, "npv", "NPV")
    in_order = [value for _, value in sorted(zip(map(int, ids), values, strict=True))]
    return in_order, 1e-6 * sum(column(app, "pricingstats", "CumulativeTiming"))


def column(app, name, title):
    report = app.getReport(name)
    at = [report.header(each) for each in range(report.columns())].index(title)
    return [report.dataAsSize, report.dataAsReal, report.dataAsString][report.columnType(at)](at)


if __name__ == "__main__":
    given = json.loads(sys.stdin.readline())
    for _ in sys.stdin:
        with tempfile.TemporaryDirectory() as scratch:
            print(json.dumps(priced(given, scratch)), flush=True)
