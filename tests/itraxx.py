"""Real quotes for the tests: iTraxx Europe on 31 January 2007 and on 28 March 2025.

From Hull, "Options, Futures, and Other Derivatives", Table 25.6, and from Bu, Cai, Xia and Yang,
arXiv:2602.08039, Table 2.
"""

QUOTES_CSV = """trade_date,maturity,attachment_pct,detachment_pct,upfront_pct,running_bp
2007-01-31,5Y,0,100,0,23
2007-01-31,5Y,0,3,10.34,500
2007-01-31,5Y,3,6,0,41.59
2007-01-31,5Y,6,9,0,11.95
2007-01-31,5Y,9,12,0,5.6
2007-01-31,5Y,12,22,0,2
"""
ROWS = [line.split(",") for line in QUOTES_CSV.splitlines()]
QUOTES_2025_CSV = """trade_date,maturity,attachment_pct,detachment_pct,upfront_pct,running_bp
2025-03-28,5Y,0,100,0,58
2025-03-28,5Y,0,3,28.438,100
2025-03-28,5Y,3,6,4.531,100
2025-03-28,5Y,6,12,0,106.32
2025-03-28,5Y,12,100,0,27.44
"""
ROWS_2025 = [line.split(",") for line in QUOTES_2025_CSV.splitlines()]
