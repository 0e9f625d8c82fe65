"""The CVA of a netting set of standard CDS and index trades, name by name.

| module | holds |
| --- | --- |
| `plan` | on the host: the dates, and the trades as arrays |
| `values` | each name's net position at each date, as a polynomial in its intensity |
| `paths` | the names' intensities, and the parties' defaults given the common jumps |
| `claims` | from the names' values to what each party is owed after collateral |
| `sampler` | one replica, and the figures that it reports |

Every amount is in today's money until it is reported.
"""
