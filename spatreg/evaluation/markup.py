"""HTML in which text is escaped unless this module has made it."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from spatreg.plots._lettering import save, unset_letters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
h3 { margin: 1.6rem 0 .4rem } .verdict { font-size: 1.15rem; font-weight: 600; margin-bottom: 0 }
.aside, figcaption { color: #555; font-size: .88em }
.scroll { overflow-x: auto; background: linear-gradient(to left, #fff 1.5rem, #fff0) 100% / 3rem
  no-repeat local, linear-gradient(to left, #999, #fff0) 100% / 1.5rem no-repeat }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .55rem; border-bottom: 1px solid #e2e2e2; text-align: left;
  vertical-align: top }
.numbers td, .numbers thead th + th { text-align: right; white-space: nowrap }
tbody th { overflow-wrap: anywhere; min-width: 7.5em }
.settings td { font: .85em/1.7 ui-monospace, monospace; overflow-wrap: anywhere }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 22rem), 1fr));
  gap: 1rem; align-items: start }
figure { margin: .6rem 0; break-inside: avoid; text-align: center }
img { width: 100%; max-width: 32rem } img.wide { max-width: none }
summary { cursor: pointer; margin: .5rem 0 }
pre { background: #f5f5f5; padding: .7rem; font-size: .85em; white-space: pre-wrap }
.warnings { border-left: 4px solid #d55e00 } li { margin: .3rem 0 }
.row > figure:has(.wide) { grid-column: 1 / -1 }
@media (max-width: 30rem) {
  .numbers { font-size: .8em } th, td { padding: .25rem .3rem } tbody th { min-width: 5em }
}
@media print {
  body { font-size: 10pt; max-width: none; margin: 0 } h2, h3, h2 + p { break-after: avoid }
  tr, pre { break-inside: avoid } .scroll { overflow: visible; background: none }
  summary { display: none }
  .numbers { font-size: 8.5pt } th, td { padding: .15rem .35rem }
  details::details-content { content-visibility: visible }
  .row { grid-template-columns: 1fr 1fr } img { max-height: 22cm; object-fit: contain }
}
"""
_PNG, _SVG = ("png", "image/png"), ("svg", "image/svg+xml")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """Return an element. Write ``class_`` for the attribute ``class``."""
    listed = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    if name in ("img", "meta", "link"):
        return Markup(f"<{name}{listed}>")
    inner = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    return Markup(f"<{name}{listed}>{inner}</{name}>\n")


def table(
    rows: Iterable[Iterable[object]], header: Iterable[object] = (), kind: str = ""
) -> Markup:
    """Return a table whose first column names the rows."""
    head = [tag("th", name) for name in header]
    body = [tag("tr", tag("th", name), *(tag("td", c) for c in cells)) for name, *cells in rows]
    parts = [tag("thead", tag("tr", *head))] if head else []
    return tag("div", tag("table", *parts, tag("tbody", *body), class_=kind), class_="scroll")


def figure(draw: Callable[..., object], caption: str, height: float = 3.9) -> Markup:
    """Return the picture that ``draw(ax=...)`` makes, embedded. No window or pyplot is involved."""
    from matplotlib.figure import Figure

    canvas = Figure((5.2, height), layout="constrained")
    draw(ax=canvas.subplots())
    return _embedded(canvas, caption)


def figures(draw: Callable[..., object], captions: Sequence[str], height: float = 3.9) -> Markup:
    """As `figure`, for a plot on several axes. Each is a picture, so a narrow page stacks them."""
    from matplotlib.figure import Figure

    canvases = [Figure((5.2, height), layout="constrained") for _ in captions]
    draw(ax=[canvas.subplots() for canvas in canvases])
    return tag("div", *map(_embedded, canvases, captions), class_="row")


def panels(draw: Callable[..., object], caption: str, count: int) -> Markup:
    """As `figure`, across the page, for a picture on `count` axes in rows of up to three."""
    from matplotlib.figure import Figure

    width, rows = 2 if count in (2, 4) else 3, -(-count // 3)
    canvas = Figure((11, 3.3 * rows), layout="constrained")
    draw(ax=[canvas.add_subplot(rows, width, place + 1) for place in range(count)])
    return _embedded(canvas, caption, dpi=100, class_="wide")


def _embedded(canvas: "Figure", caption: str, dpi: int = 130, **attributes: str) -> Markup:
    picture, (form, kind) = io.BytesIO(), _SVG if unset_letters(canvas) else _PNG
    save(canvas, picture, form, dpi)
    source = f"data:{kind};base64,{base64.b64encode(picture.getvalue()).decode()}"
    image = tag("img", src=source, alt=caption, **attributes)
    return tag("figure", image, tag("figcaption", caption))


def document(title: str, body: Iterable[Markup]) -> str:
    """Return a whole page, which forbids itself scripts and requests."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("h1", title), *body), lang="en")
