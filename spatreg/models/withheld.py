"""Tables of effects without p-values, for fits whose tests would reject too often."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatreg.errors import warn
from spatreg.models.effects import KENWARD_ROGER, Effects
from spatreg.models.summary import Summary


class WithheldTests(Effects):
    """A model whose ``p`` columns are NaN whenever `_untestable` gives a reason."""

    def _untestable(self) -> str:
        """Return why this fit has no valid tests, or nothing if it has."""
        raise NotImplementedError

    def summary(self, test: str = KENWARD_ROGER, level: float = 0.95) -> Summary:
        """Describe the fit, as in `OLS.summary`. A note says why, if ``p`` is NaN."""
        summary = super().summary(test, level)
        if not (reason := self._untestable()):
            return summary
        table = summary.coefficients.assign(p=np.nan)
        return replace(summary, coefficients=table, notes=[*summary.notes, reason])

    def anova(self, test: str = KENWARD_ROGER, kind: str = "marginal") -> pd.DataFrame:
        """Test each term, as in `OLS.anova`. A warning says why, if ``p`` is NaN."""
        return self._checked_tests(super().anova(test, kind))

    def contrasts(
        self,
        factor: Hashable | Sequence[Hashable],
        control: Hashable = None,
        adjust: str | None = "tukey",
        test: str = KENWARD_ROGER,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare adjusted means, as in `OLS.contrasts`. A warning says why, if ``p`` is NaN."""
        return self._checked_tests(super().contrasts(factor, control, adjust, test, level))

    def _checked_tests(self, table: pd.DataFrame) -> pd.DataFrame:
        if not (reason := self._untestable()):
            return table
        warn(reason)
        return table.assign(p=np.nan)
