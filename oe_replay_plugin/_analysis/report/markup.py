"""Pieces of HTML. Each takes plain text and escapes it."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Real
from typing import NewType

from matplotlib.figure import Figure

from .drawing import png

Html = NewType("Html", str)
UNKNOWN = "–"


def element(tag: str, *children: Html, style: str = "") -> Html:
    """`style` is a class of style.css."""
    attribute = f' class="{style}"' if style else ""
    return Html(f"<{tag}{attribute}>{''.join(children)}</{tag}>")


def text(tag: str, words: object, style: str = "") -> Html:
    return element(tag, Html(escape(str(words))), style=style)


def number(value: float, decimals: int = 1, unit: str = "") -> str:
    suffix = unit if unit in ("", "%") else f" {unit}"
    return f"{value:.{decimals}f}{suffix}" if math.isfinite(value) else UNKNOWN


def tiles(figures: Mapping[str, str]) -> Html:
    """Headline figures, by what they measure."""
    items = (element("div", text("dt", name), text("dd", value)) for name, value in figures.items())
    return element("dl", *items, style="tiles")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> Html:
    """The first `words` columns are aligned left, and the others as numbers."""

    def line(tag: str, cells: Sequence[object]) -> Html:
        shown = (UNKNOWN if isinstance(c, Real) and math.isnan(c) else c for c in cells)
        return element("tr", *(text(tag, c, "word" * (i < words)) for i, c in enumerate(shown)))

    body = element("tbody", *(line("td", row) for row in rows))
    whole = element("table", element("thead", line("th", header)), body)
    return element("div", whole, style="scroll")


def picture(figure: Figure, title: str, caption: str = "") -> Html:
    data = base64.b64encode(png(figure)).decode()
    width = round(96 * figure.get_figwidth())
    image = Html(f'<img alt="{escape(title)}" width="{width}" src="data:image/png;base64,{data}">')
    words = element("figcaption", text("b", title), Html(" " + escape(caption)))
    return element("figure", image, words)
