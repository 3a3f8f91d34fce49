"""Numbers such as -9999, which programs and people write where a value is missing."""

import re

import numpy as np

from spatreg._types import Array, Mask

_NINES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999]
_CODES = np.array([*_NINES, 9999, 9999.9, 99999, 999999, -32768, -32767, 32767, -(2**31)])
#: From this size upward, a number is the end of some program's range.
HUGE = 1e30
_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|longitude|lng|x)(?![a-z])", re.IGNORECASE)


def missing_codes(values: Array, name: str) -> list[str]:
    """Return the usual codes for a missing value that lie far from a column's other values."""
    if not len(values):
        return []
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not (low <= -99 or high >= 9999) or not _is_code(np.array([low, high])).any():
        return []
    # NumPy sorts floats, but hashes integers, which is forty times slower for a column of ids.
    distinct = np.unique(values[np.isfinite(values)].astype(float))
    coded = _is_code(distinct)
    if np.count_nonzero(np.abs(distinct) >= HUGE) > 2:
        coded &= np.abs(distinct) < HUGE
    signed = _LONGITUDE.search(name) is not None
    far = [code for code in distinct[coded].tolist() if _is_far(code, distinct[~coded], signed)]
    return list(dict.fromkeys(map(_spelt, far)))


def _is_code(values: Array) -> Mask:
    huge = np.abs(values) >= HUGE
    rounded = np.where(huge, 0, values).astype(np.float32)
    return (huge & np.isfinite(values)) | np.isin(rounded, _CODES.astype(np.float32))


def _is_far(code: float, others: Array, signed: bool) -> bool:
    """Tell whether a code is far outside the sorted others, or is the only negative value."""
    if not len(others):
        return code <= -999
    gap = max(others[0] - code, code - others[-1])
    spans = 1 if code <= -999 else 2
    if gap > max(spans * (others[-1] - others[0]), abs(code) / 2):
        return True
    alone = code < 0 <= others[0] and len(others) > 1 and not (signed and code > -180)
    return bool(alone and gap > 2 * np.median(np.diff(others)))


def _spelt(code: float) -> str:
    if abs(code) >= HUGE:
        return f"{code:.3g}".replace("e+", "e").replace("1.8e308", "1.797e308")
    return f"{round(code, 2):.12g}"
