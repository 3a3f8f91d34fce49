"""The printed account of a fitted linear model."""

from dataclasses import dataclass

import pandas as pd

from spatreg.data.notebook import shown

_FORMATS = {"df": "{:.1f}", "t": "{:.2f}", "p": "{:.2g}"}


@dataclass(frozen=True, repr=False)
class Summary:
    """A model's facts and coefficients. It prints as text and renders in a notebook.

    Attributes
    ----------
    title : str
    facts : dict
    coefficients : DataFrame
        ``estimate, se, df, t, p, lower, upper``.
    notes : list of str

    Examples
    --------
    >>> import spatreg as sr
    >>> summary = sr.OLS('zinc ~ dist').fit(sr.datasets.load('meuse')).summary()
    >>> summary.facts['Rows'], summary.coefficients.shape
    ('155', (2, 7))
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        table = self._formatted().to_string().splitlines() if len(self.coefficients) else []
        margin = max(map(len, self.facts)) + 2
        facts = [f"{name + ':':<{margin}}{value}" for name, value in self.facts.items()]
        width = max(map(len, [self.title, *table, *facts]))
        return "\n".join(
            [self.title, "=" * width, *facts, "-" * width, *table, "=" * width, *self.notes]
        )

    def _repr_html_(self) -> str:
        return shown(self.title, self.facts, self._formatted(), *self.notes)

    def _formatted(self) -> pd.DataFrame:
        columns = self.coefficients.items()
        return pd.DataFrame({n: c.map(_FORMATS.get(str(n), "{:.5g}").format) for n, c in columns})
