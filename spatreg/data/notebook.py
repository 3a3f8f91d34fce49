"""Results as tables in a notebook."""

import html
from collections.abc import Mapping

import pandas as pd

_MOST_ROWS = 120


def shown(title: str, *parts: pd.DataFrame | Mapping[str, object] | str) -> str:
    """Return HTML for tables, lists of facts and remarks. All text in them stays text.

    The classes keep a notebook from reading what stands between dollar signs as mathematics.
    """
    body = "".join(_part(part) for part in parts if len(part))
    frame = 'class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto"'
    return f"<div {frame}><h4>{html.escape(title)}</h4>{body}</div>"


def _part(part: pd.DataFrame | Mapping[str, object] | str) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"
    is_table = isinstance(part, pd.DataFrame)
    table = pd.DataFrame(part) if is_table else pd.Series(part, dtype=object).to_frame()
    named = not isinstance(table.index, pd.RangeIndex)
    return table.to_html(
        header=is_table,
        index=named,
        float_format=_number,
        na_rep="–",
        border=0,
        max_rows=_MOST_ROWS,
    )


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
