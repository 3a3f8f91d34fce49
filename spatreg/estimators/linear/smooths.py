"""What a mixed model reports of the smooths in its formula."""

from collections.abc import Hashable, Sequence

from spatreg.data.term_blocks import Spline
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.penalised import effective_df

#: A smooth that uses more than this share of its functions may have been held back by their number.
_CROWDED = 0.9


def smooth_edf(gls: GLSFit, splines: Sequence[Spline]) -> dict[str, float]:
    """Return the effective degrees of freedom of each smooth, of which a straight line has 1."""
    bending: dict[Hashable, float] = effective_df(gls) if splines else {}
    return {spline.text: spline.dimensions + bending[spline.key] for spline in splines}


def smooth_notes(splines: Sequence[Spline], edf: dict[str, float]) -> list[str]:
    """Return what a summary should say about its smooths."""
    notes = []
    for spline in splines:
        notes.append(
            f"The coefficient{'s' * (spline.dimensions > 1)} of {' and '.join(spline.variables)} "
            f"give{'s' * (spline.dimensions == 1)} only the straight part of {spline.text}."
        )
        if spline.can_grow and edf[spline.text] > _CROWDED * (spline.size - 1):
            notes.append(
                f"{spline.text} uses nearly all of its {spline.size} functions. Try "
                f"k={2 * spline.size}."
            )
    return notes
