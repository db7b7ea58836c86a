"""A web page in one file, made of sections. Every piece escapes the text that it is given."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from timeloom.evaluation.plots import render
from timeloom.files import write_text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.55 system-ui, sans-serif; color: #24292f; background: #fff; margin: 0 }
main { max-width: 1000px; margin: 0 auto; padding: 32px 20px 64px; overflow-wrap: anywhere }
h1 { font-size: 26px; margin: 0 }
h1 + p { font-size: 17px }
h2 { font-size: 19px; margin: 40px 0 10px; padding-bottom: 6px; border-bottom: 1px solid #d8dee4 }
p, li { max-width: 85ch }
.aside { color: #59636e; font-size: 13.5px }
.scrolls { overflow-x: auto }
img { display: block; max-width: 100%; margin: 12px 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: 7px 10px; text-align: right; white-space: nowrap; border-bottom: 1px solid #e6e9ed }
th { color: #59636e; font-size: 13px }
th:first-child, td:first-child { text-align: left; white-space: normal; min-width: 14ch }
.prose :is(th, td):last-child { text-align: left; white-space: normal; min-width: 30ch; padding-left: 24px }
.marked { background: #eef5ff; font-weight: 600 }
"""


class Section(NamedTuple):
    title: str
    pieces: Sequence[str]  # HTML, from the functions below.


def paragraph(text: str, aside: bool = False) -> str:
    return f'<p class="aside">{escape(text)}</p>' if aside else f"<p>{escape(text)}</p>"


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], marked_row: int | None = None, prose: bool = False
) -> str:
    """With `prose`, the last column holds sentences and not figures."""
    lines = ["<tr>" + "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header) + "</tr>"]
    for index, row in enumerate(rows):
        opening = '<tr class="marked">' if index == marked_row else "<tr>"
        lines.append(opening + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>")
    opening = '<table class="prose">' if prose else "<table>"
    return f'<div class="scrolls">{opening}' + "\n".join(lines) + "</table></div>"


def picture(figure: Figure, description: str) -> str:
    svg = b64encode(render(figure, "svg", text_as_text=True)).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{svg}">'


def write_page(path: str | Path, title: str, summary: str, sections: Iterable[Section]) -> None:
    """Write a page that runs no script and fetches nothing."""
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>",
        f"<body><main><h1>{escape(title)}</h1>{paragraph(summary)}",
    ]
    for section in sections:
        lines += [f"<section><h2>{escape(section.title)}</h2>", *section.pieces, "</section>"]
    write_text(path, "\n".join([*lines, "</main></body></html>\n"]))
