"""A report as one HTML page that needs no other file. All text is escaped here, and only here."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

from cmlmc_hpc.reporting.charts import Chart, render

# By this line a later report knows that it may replace the page.
SIGNATURE = '<meta name="generator" content="cmlmc report">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
.good, .bad { padding: .5rem .8rem; border-left: 4px solid; white-space: pre-wrap; }
.good { border-color: #009e73; background: #eef8f4; }
.bad { border-color: #c00; background: #fcf0f0; }
.wide, pre { overflow-x: auto; }
pre { background: #f6f6f6; padding: .8rem; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #888; }
tr:nth-child(even) { background: #f6f6f6; }
td:first-child, th:first-child { text-align: left; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1.2rem; }
dt, figcaption { color: #555; }
dd { margin: 0; }
.figures { display: grid; gap: 1.5rem; margin: 1rem 0;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; }
figcaption { font-size: .85rem; }
img { width: 100%; }
"""


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in this order. A table's first row is its header.

    ``suffix`` sets the names of its figures' files apart, and ``subject`` heads each figure.
    """

    heading: str
    paragraphs: Sequence[str] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    charts: Sequence[Chart] = ()
    tables: Sequence[Sequence[Sequence[str]]] = ()
    listing: str = ""
    suffix: str = ""
    subject: str = ""


@dataclass(frozen=True)
class Page:
    """A title, whether all is well, the lines that say so, and the sections."""

    title: str
    well: bool
    verdict: Sequence[str]
    sections: Sequence[Section]


def as_html(page: Page) -> str:
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        SIGNATURE,
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_element('title', page.title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
    ]
    verdict = escape("\n".join(page.verdict))
    body = [
        _element("h1", page.title),
        f'<p class="{"good" if page.well else "bad"}">{verdict}</p>',
    ]
    return "\n".join([*head, *body, *map(_section, page.sections), "</body>\n</html>\n"])


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _section(section: Section) -> str:
    parts = [_element("h2", section.heading), *(_element("p", each) for each in section.paragraphs)]
    if section.facts:
        pairs = (_element("dt", key) + _element("dd", text) for key, text in section.facts.items())
        parts += ["<dl>", *pairs, "</dl>"]
    if section.charts:
        figures = (_figure(chart, section.subject) for chart in section.charts)
        parts += ['<div class="figures">', *figures, "</div>"]
    parts += map(_table, section.tables)
    if section.listing:
        parts.append(_element("pre", section.listing))
    return "\n".join(parts)


def _figure(chart: Chart, subject: str) -> str:
    data = base64.b64encode(render(chart, subject, "png")).decode()
    image = f'<img alt="{escape(chart.title)}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}{_element('figcaption', chart.caption)}</figure>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "<tr>" + "".join(_element("td" if index else "th", cell) for cell in row) + "</tr>"
        for index, row in enumerate(rows)
    )
    return '<div class="wide"><table>\n' + "\n".join(lines) + "\n</table></div>"
