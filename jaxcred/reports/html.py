"""One self-contained HTML file: inputs, results, warnings and pictures."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from importlib.metadata import version

from jaxcred.reports.outcome import Chart, Outcome, Sheet

#: A table with more rows than this scrolls.
_LONG = 60
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1120px; margin: 2rem auto;
  padding: 0 1rem }
h2 { font-size: 1.1rem; margin: 1.6rem 0 .4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e1e5ea }
.label { text-align: left; overflow-wrap: anywhere }
@media screen { .long { max-height: 48rem; overflow: auto; border: 1px solid #c5ccd6 } }
.note, footer { color: #5a6675; font-size: .85rem }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: .5rem .8rem }
.grid { display: grid; gap: 0 2rem;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 480px), 1fr)) }
.wide { grid-column: 1 / -1; overflow-x: auto; font-size: .8rem }
.wide td, .wide th { padding: .2rem .35rem; white-space: nowrap }
figure { margin: 0 } img { width: 100%; max-width: 640px }
pre { background: #f5f7f9; padding: .8rem; margin: 0;
  white-space: pre-wrap; overflow-wrap: anywhere }
"""
_PLOT_STYLE = {
    "text.parse_math": False,  # a name from a user's file stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 9,
}


def render_report(outcome: Outcome, cautions: Sequence[str]) -> str:
    """The report as HTML text, with the warnings in `cautions` at the top."""
    inputs = "".join(
        f'<tr><th class="label">{escape(name)}</th><td class="label">'
        + (f"<pre>{escape(text)}</pre>" if "\n" in text else escape(text))
        + "</td></tr>"
        for name, text in outcome.inputs.items()
    )
    sheets = outcome.sheets if outcome.full_sheets is None else outcome.full_sheets()
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(outcome.title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(outcome.title)}</h1>
{"".join(f'<p class="warning">{escape(caution)}</p>' for caution in cautions)}
<div class="grid">{"".join(map(_sheet, sheets))}</div>
<div class="grid">{"".join(map(_chart, outcome.charts()))}</div>
<h2>Inputs</h2><table>{inputs}</table>
<footer><p>Made by jaxcred {version("jaxcred")}.</p></footer>
</body></html>
"""


def _sheet(sheet: Sheet) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        kinds = (' class="label"' if index < sheet.labels else "" for index in range(len(cells)))
        pairs = zip(kinds, cells, strict=True)
        return (
            "<tr>"
            + "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in pairs)
            + "</tr>"
        )

    body = row(sheet.columns, "th") + "".join(row(cells, "td") for cells in sheet.rows)
    table, note = f"<table>{body}</table>", escape(sheet.note)
    if len(sheet.rows) > _LONG:
        table = f'<div class="long">{table}</div>'
        note += f" Scroll for all {len(sheet.rows):,} rows."
    section = '<section class="wide">' if sheet.is_wide else "<section>"
    return f'{section}<h2>{escape(sheet.title)}</h2>{table}<p class="note">{note}</p></section>'


def _chart(chart: Chart) -> str:
    """A chart as an HTML figure, with its PNG image inline."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, NullFormatter

    image = io.BytesIO()
    with matplotlib.rc_context(_PLOT_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(6, 3.9), layout="constrained")
        chart.draw(figure.subplots())
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() != "linear":  # its labels are in the maths that is switched off
                axis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
                axis.set_minor_formatter(NullFormatter())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><h2>{escape(chart.title)}</h2><img alt="{escape(chart.title)}" src="{source}">'
        f'<figcaption class="note">{escape(chart.note)}</figcaption></figure>'
    )
