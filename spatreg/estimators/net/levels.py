"""The reference levels of penalised factors, which a net must shrink like every other level."""

import numpy as np

from spatreg._types import Mask, Matrix
from spatreg.data.design import INTERCEPT, Design


def factor_terms(design: Design, free: Mask) -> list[str]:
    """Return the wholly penalised terms whose fit would depend on the choice of a reference.

    That of a lone factor with two levels does not, since its two columns mirror each other.
    """
    return [
        term
        for term, variables in design.term_variables.items()
        if any(name in design.levels for name in variables)
        and not free[design.terms[term]].any()
        and (len(variables) > 1 or len(design.terms[term]) > 1)
    ]


def reference_columns(
    design: Design, x: Matrix, terms: list[str], full: Design, full_x: Matrix
) -> Matrix:
    """Return the matrix that turns the design's columns into those that its contrasts leave out.

    `full` has the same terms with a column for every level. Polynomial and other contrasts that
    are no indicators are the user's own choice, and stay as they are.
    """
    constant = (
        []
        if INTERCEPT in design.terms
        else [
            term for term, places in design.terms.items() if (x[:, places].sum(axis=1) == 1).all()
        ][:1]
    )
    blocks = [np.zeros((x.shape[1], 0))]
    for term in terms:
        ours = {design.names[place].replace("[T.", "[") for place in design.terms[term]}
        theirs = {
            full.names[place].replace("[T.", "["): place for place in full.terms.get(term, ())
        }
        if not ours < set(theirs):
            continue
        lacking = full_x[:, [place for name, place in theirs.items() if name not in ours]]
        within = [
            place
            for other, variables in design.term_variables.items()
            if set(variables) <= set(design.term_variables[term]) or other in constant
            for place in design.terms[other]
        ]
        size = np.abs(x[:, within]).max(axis=0)
        size[size == 0] = 1.0
        block = np.zeros((x.shape[1], lacking.shape[1]))
        block[within] = np.round(np.linalg.lstsq(x[:, within] / size, lacking)[0] / size[:, None])
        misses = np.abs(x[:, within] @ block[within] - lacking).max(axis=0)
        blocks.append(block[:, misses <= 1e-9 * np.abs(lacking).max(axis=0)])
    return np.hstack(blocks)
