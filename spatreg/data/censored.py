"""The marks that a laboratory writes for a value beyond its limit of detection."""

import re

_LIMIT = r"(?:l\.?o\.?[dqr]|m?d\.?l|m?r\.?l|p?q\.?l|l\.?[dq]|llo[dq])\.?"
_VALUE = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_MARK = re.compile(
    rf"(?:[<>]=?|[≤≥]) ?(?:{_VALUE}|{_LIMIT}(?: ?\({_VALUE}\))?)"
    rf"|(?:n[./]? ?d\.?|b\.?d\.?l\.?|b\.?l\.?[dq]\.?|bql|lo[dq])(?: ?[(<]<? ?{_VALUE}\)?)?"
    rf"|no[nt][- ]?detect(?:ed|s|able)?|below (?:{_LIMIT}|detection(?: limit)?)",
    re.IGNORECASE,
)


def is_detection_mark(text: str) -> bool:
    """Tell whether a cell says only that a value lies beyond a limit, as ``ND`` or ``<0.5`` do."""
    return _MARK.fullmatch(text.strip()) is not None
