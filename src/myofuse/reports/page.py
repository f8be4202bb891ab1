"""One self-contained HTML page of scores, tables and figures, and the look that all reports share.

    with figure_style():
        figure = new_figure(5, 3)
        figure.subplots().plot(scores)
    cards = [Card("Scores", figure=figure), Card("Means", table=Table(["method", "r"], [["ridge", "0.64"]]))]
    write_page(path, "A study", sections=[Section("Results", cards)], simulated=False)

Every string is shown as text, whoever wrote it.
"""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from myofuse.core.files import write_text
from myofuse.core.version import __version__

INK, MUTED, FAINT = "#1c2733", "#66727f", "#b9c2cc"
# Told apart with the common kinds of colour blindness.
COLOURS = BLUE, ORANGE, GREEN, *_ = ("#1f6fb2", "#e0701a", "#12917a", "#b5589a", "#56b4e9", "#c9a400", "#7a5c44")

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a dollar sign in someone's label is not mathematics
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e9edf1",
    "legend.frameon": False,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "svg.fonttype": "none",  # the browser sets the text, so that any script shows
    "svg.hashsalt": "myofuse",  # the same results give the same file
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Table:
    """Cells are already formatted. The first `text_columns` are aligned left, the rest as numbers."""

    columns: Sequence[str]  # empty for a table without a header
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


@dataclass(frozen=True)
class Card:
    """Two cards share a row unless they are `wide`. A `folded` card opens on a click."""

    title: str
    note: str = ""
    figure: Figure | None = None
    table: Table | None = None
    code: str = ""
    wide: bool = False
    folded: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    cards: Sequence[Card]


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Notice:
    text: str
    tone: Literal["good", "warning"] = "warning"


@contextmanager
def figure_style() -> Iterator[None]:
    """Build figures inside this block; it sets the user's own matplotlibrc aside. It works as a decorator too."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def new_figure(width_inches: float, height_inches: float) -> Figure:
    """A figure that pyplot knows nothing of. About 5.5 inches fill a card, and 11.5 a wide one."""
    return Figure(figsize=(width_inches, height_inches), layout="constrained")


def write_page(
    path: Path | str,
    title: str,
    *,
    sections: Sequence[Section],
    simulated: bool,
    subtitle: str = "",
    headlines: Sequence[Headline] = (),
    notices: Sequence[Notice] = (),
) -> None:
    """Sections without cards are left out."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["embedded"] = _embedded
    html = environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        simulated=simulated,
        headlines=headlines,
        notices=notices,
        sections=[section for section in sections if section.cards],
        version=__version__,
    )
    write_text(path, html)


def pixels_of(figure: Figure) -> np.ndarray:
    """(height, width, RGB). Dashboards get this, since they would draw a figure through pyplot's global state."""
    return np.array(Image.open(io.BytesIO(_drawn(figure, "png"))).convert("RGB"))


def _embedded(figure: Figure) -> str:
    """The figure as the address of an image. Within an <img>, an SVG can run no script and fetch nothing."""
    svg = _NOT_IN_XML.sub(" ", _drawn(figure, "svg").decode())
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _drawn(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    with figure_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, dpi=150, metadata={"Date": None})
    return content.getvalue()
