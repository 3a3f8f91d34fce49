"""Pictures whose labels are in a script that matplotlib's font cannot set."""

import os
import unicodedata
import warnings
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def unset_letters(figure: "Figure") -> str:
    """Return the letters of a figure that its font lacks, or that run from right to left."""
    from matplotlib.font_manager import FontProperties, findfont, get_font
    from matplotlib.text import Text

    letters = dict.fromkeys("".join(text.get_text() for text in figure.findobj(Text)))
    font = get_font(findfont(FontProperties()))
    return "".join(
        letter
        for letter in letters
        if letter.isprintable()
        if not font.get_char_index(ord(letter)) or unicodedata.bidirectional(letter) in ("R", "AL")
    )


def save(figure: "Figure", file: BinaryIO | os.PathLike[str], form: str, dpi: int) -> None:
    """Save a figure. An SVG leaves such letters as text, for the viewer's own fonts to set."""
    import matplotlib
    from matplotlib.collections import Collection

    as_text = form == "svg" and bool(unset_letters(figure))
    for dots in figure.findobj(Collection) if as_text else ():
        dots.set_rasterized(True)
    lettering = "none" if as_text else matplotlib.rcParams["svg.fonttype"]
    unsigned = {"png": {"Software": None}, "svg": {"Creator": None, "Date": None}}
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": lettering}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=form, dpi=dpi, metadata=unsigned.get(form))
