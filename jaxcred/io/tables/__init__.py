"""The one table reader: files as people save them, DataFrames and arrays.

A reader declares the roles that columns can play, and asks an open table for them:

    EXPIRY = Role("expiry", "expiry(date)? expiration", holds="maturities")
    VOLATILITY = Role(
        "volatility",
        "(implied)?vol(atility)?",
        Units("volatility", {"decimal": (0.01, 3), "percent": (2, 300)}, primary=True),
        hint="vol",
    )

    def read_volatilities(source, **options: Unpack[Reading]):
        with open_table(source, (DATE, EXPIRY, VOLATILITY), options) as table:
            date = table.pick_date()  # first, since it drops the rows of other dates
            expiry = table.maturities(table.require(EXPIRY))
            table.require(VOLATILITY)
            volatility = table.numbers(VOLATILITY)  # the mid of a bid and an ask; NaN if empty
            table.refuse(VOLATILITY, ~(volatility > 0), "but must be above 0.")
            rows = table.distinct(expiry, volatility, "expiry")
            return ...

The rest comes with that: encodings, sheets and headers; `--columns`, `--where`, `--unit` and
`--trade-date`; the refusal of two columns for one role, and of a column that a `hint` points to but
that nothing read; the file and the row in every error; and the line that says what was read.
`Section.read` makes any such function the reader of a job's key, and `cli.options.reading` gives it
a command's flags.

Where titles carry data, as "Spread5y" does, `table.columns.split` sorts the columns into groups,
and `table.figures` reads one role in each.

| module | holds |
| --- | --- |
| `sources`, `header` | from bytes to rows, and which row is the header |
| `cells`, `body` | numbers, dates and text as people spell them, by cell and by column |
| `roles`, `columns` | what a title says, and which column plays which role |
| `rows` | the rows that `--where` and the trade date pick |
| `options` | the reading options, such as `--columns` and `--unit` |
| `units` | when a unit may be inferred |
| `unknown` | the refusal of any column that plays no role |
| `table` | `open_table`, and a table read by roles |
| `record` | what was read, for the terminal and the report |
"""
