"""The calls by which every estimator reports on itself."""

import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from spatreg._types import Table
from spatreg.errors import FitWarning, recorded
from spatreg.models.base import Model
from spatreg.models.fit import State

if TYPE_CHECKING:
    from spatreg.data.targets import Target
    from spatreg.splits.resolve import Scheme


class Reported(Model):
    """A model that remembers the warnings of its fit, writes a report, and shows in a notebook."""

    _warned: Iterable[FitWarning] = ()
    _was_loaded = False

    def _learn(self, X: Table, y: ArrayLike | None, state: State) -> Self:
        self._was_loaded = bool(state)
        with recorded() as self._warned:
            return super()._learn(X, y, state)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        cv: "Scheme | None" = "auto",
        refit: bool = False,
        target: "Target" = None,
        totals: Mapping[str, object] | None = None,
        means: Hashable | list[Hashable] = None,
        level: float = 0.95,
        test: str = "kenward-roger",
    ) -> Path:
        """Write one page about the fit, which needs no other file, no script and no network.

        It says what was fitted, lists each warning with its cure, and has the estimates, means,
        residuals, maps, held-out errors, and the script and versions that reproduce them.

        Parameters
        ----------
        path : str or path
            It ends in ``.html``. The file appears whole or not at all.
        title : str, optional
        cv : "auto", None, or as in `cross_validate`
            The folds for the held-out errors. "auto" is kNNDM with a `target`, else spatial
            blocks, or random folds if there are no coordinates. None leaves this part out.
        refit : bool, default False
            Whether each fold estimates the covariance anew, as in `cross_validate`.
        target : table, polygon or raster, optional
            Where you will predict. If it holds the predictors, the page also maps the predictions.
        totals : dict, optional
            Adds ``predict_total(target, **totals)``, as with ``{"by": "district"}`` or ``{}``.
        means : str or list of str, optional
            The factor whose adjusted means are shown, or several for their combinations. The
            default is each of the first three fixed factors.
        level : float, default 0.95
        test : {"kenward-roger", "satterthwaite", "residual"}
            As in ``summary``.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import spatreg as sr
        >>> model = sr.OLS("yield ~ block").fit(sr.datasets.load("wheat2"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = model.report(pathlib.Path(folder, "wheat.html"), cv=None)
        ...     print("Means of block" in page.read_text("utf-8"))
        True
        """
        from spatreg.estimators.report.page import Page
        from spatreg.estimators.report.request import Request

        request = Request(title, cv, refit, target, totals, means, level, test)
        return Page(self, request).write(path)

    def _repr_html_(self) -> str:
        """Show a fitted model as tables, and another as scikit-learn does."""
        from sklearn.utils import estimator_html_repr

        from spatreg.estimators.report.estimates import in_notebook

        return in_notebook(self) if self.__sklearn_is_fitted__() else estimator_html_repr(self)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        from sklearn import get_config

        as_text = get_config()["display"] == "text"
        return {"text/plain": repr(self)} | ({} if as_text else {"text/html": self._repr_html_()})
