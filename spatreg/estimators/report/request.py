"""What a user asks of a report."""

import inspect
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from spatreg.data.targets import Target
from spatreg.errors import InputError, check_choice, check_level, suggestion
from spatreg.mixed.inference import KENWARD_ROGER, TESTS
from spatreg.models.base import Model
from spatreg.models.effects import Effects
from spatreg.splits.resolve import Scheme


@dataclass(frozen=True)
class Request:
    """The arguments of ``report``, and the command's seed for folds that are given by name."""

    title: str | None = None
    cv: Scheme | None = "auto"
    refit: bool = False
    target: Target = None
    totals: Mapping[str, object] | None = None
    means: Hashable | list[Hashable] = None
    level: float = 0.95
    test: str = KENWARD_ROGER
    seed: int = 0

    def check(self, model: Model) -> None:
        """Refuse, before any work, what this model cannot answer."""
        name = type(model).__name__
        if not model.__sklearn_is_fitted__():
            raise InputError(f"This {name} is not fitted. Call fit before report.")
        check_level(self.level)
        check_choice("test", self.test, TESTS)
        if self.means is not None and not isinstance(model, Effects):
            raise InputError(f"{name} has no adjusted means. Use SLM, GLS, GLMM or OLS for them.")
        if self.totals is None:
            return
        if not hasattr(model, "predict_total"):
            raise InputError(f"{name} gives no totals. Use SLM, GLMM, Kriging, KNN, GAM or OLS.")
        if self.target is None or not isinstance(self.totals, Mapping):
            raise InputError(
                "Totals need the units to sum and the arguments of predict_total, as in "
                "report(path, target=grid, totals={'by': 'district'})."
            )
        known = list(inspect.signature(model.predict_total).parameters)[1:]
        for key in (key for key in self.totals if key not in known):
            raise InputError(
                f"totals has {key!r}, which predict_total lacks. {suggestion(key, known)}"
            )


def check_page_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name under which no browser opens a page, and which may be that of the data."""
    if not str(path).lower().endswith((".html", ".htm")):
        raise InputError(
            f"A report is a web page, so its name ends in .html, unlike {str(path)!r}."
        )
