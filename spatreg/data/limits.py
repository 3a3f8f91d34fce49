"""The largest inputs that are taken. Each is checked before the work that it would cause."""

from typing import NamedTuple

from spatreg._memory import memory_limit
from spatreg.errors import InputError


class Limit(NamedTuple):
    """A bound, with the unit that it counts and the way to get under it."""

    most: int
    unit: str
    remedy: str

    def check(self, size: int, subject: str) -> None:
        """Refuse a size past the bound. `subject` starts the sentence, as in "The file has"."""
        if size > self.most:
            shown = f"{size:,}" if size < 10**18 else "countless"
            raise InputError(
                f"{subject} {shown} {self.unit}, and the limit is {self.most:,}. {self.remedy}"
            )


_SPLIT = "Split the table, or keep only the columns that you need."
_SIMPLIFY = "Write fewer interactions, or compute the columns beforehand."

FILE_BYTES = Limit(8 * 10**9, "bytes", _SPLIT)
COLUMNS = Limit(500_000, "columns", "Keep only those that you need.")
TABLE_CELLS = Limit(10**9, "cells", _SPLIT)
SHEET_CELLS = Limit(50_000_000, "cells", "Delete cells far from the table, or save it as CSV.")
LEVELS = Limit(20_000, "levels", "If it is an id, leave it out; if a measurement, make it numbers.")
FORMULA_LENGTH = Limit(2_000_000, "characters", "Write '.' for all other columns.")
TERMS = Limit(5_000, "terms", _SIMPLIFY)
PRODUCTS = Limit(200_000, "products", _SIMPLIFY)
INTERACTION = Limit(8, "variables", _SIMPLIFY)
BASIS = Limit(1_000, "columns", "Ask for fewer.")
MATRIX_CELLS = Limit(2 * 10**9, "cells", "Use fewer terms, or factors with fewer levels.")


def unpacked_bytes(packed: int) -> Limit:
    """Return the limit on what a compressed file of this size may unpack to."""
    most = min(max(250_000_000, 200 * packed), FILE_BYTES.most)
    return Limit(most, "bytes or more", "If the file is sound, unpack it or save it as CSV.")


def check_matrix(rows: int, columns: int) -> None:
    """Refuse a matrix of predictors that is past the limits or larger than the memory."""
    COLUMNS.check(columns, "The predictors would take")
    subject = f"{rows:,} rows of {columns:,} predictors would take"
    MATRIX_CELLS.check(rows * columns, subject)
    if rows * columns > 10**6:  # Asking for the memory takes longer than a small fit's algebra.
        memory = int(min(memory_limit(), 8 * MATRIX_CELLS.most))
        Limit(memory, "bytes of memory", MATRIX_CELLS.remedy).check(8 * rows * columns, subject)
