"""The public GLMM."""

import copy
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Axes, Columns, Crs, Seed, Table
from spatreg.cov import Covariance
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.precision import TRIALS
from spatreg.errors import InputError, check_choice, check_count, warn
from spatreg.estimators.bayes.calls import Posteriors
from spatreg.estimators.bayes.checks import check_prior, refusal
from spatreg.estimators.bayes.glmm import BayesGLMMFit, integrated_latent
from spatreg.estimators.glmm.checks import check_fit, check_offset, check_response, hides_clumps
from spatreg.estimators.glmm.estimation import fit_glmm
from spatreg.estimators.glmm.fit import GLMMFit, trials_of
from spatreg.estimators.linear.checks import checked_trend
from spatreg.estimators.linear.terms import as_names, columns_of, error_terms, model_terms
from spatreg.estimators.report.calls import Reported
from spatreg.families import FAMILIES
from spatreg.families.observations import Observations
from spatreg.mixed.inference import KENWARD_ROGER
from spatreg.models.fit import Fit, State
from spatreg.models.misspelt import warn_of_spellings
from spatreg.models.predictive import Predictive
from spatreg.models.totals import Totals
from spatreg.priors import PC
from spatreg.solvers.choice import SOLVERS
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import blas_threads

if TYPE_CHECKING:
    from spatreg.data.bands import Raster
    from spatreg.diagnostics.moran import Moran


class GLMM(Posteriors, Totals, Reported):
    """The generalised linear mixed model, for counts, proportions and skewed amounts.

    The trend, a spatial field and any random terms add up on the scale of a link, and the response
    follows a family around the mean that they give. It is fitted by Laplace's approximation.

    Parameters
    ----------
    formula : str, optional
        As for `SLM`. ``offset(log(area))`` makes the mean proportional to an area or an effort.
    family : {"poisson", "negative_binomial", "binomial", "gamma", "beta", "tweedie"}
    link : str, optional
        The default is ``"logit"`` for the binomial and the beta, which also take ``"probit"`` and
        ``"cloglog"``, and else ``"log"``. With no field and no random term, the binomial takes
        ``"log"`` too, and counts and amounts take ``"sqrt"``, ``"identity"`` and ``"inverse"``.
    trials : str, optional
        The column of a binomial's totals, the response being the successes. Predictions, intervals
        and draws are shares of the trials. Totals and scores count successes. A new row without
        that column is one trial.
    covariance : str, Covariance or None, default "exponential"
        With None and no random term, this is the plain generalised linear model.
    nugget : float or None, default 0
        The variance of an independent effect of each row, on the link scale. None is estimated.
    method : {"ml", "reml", "bayes"}
        ``"reml"`` integrates the coefficients out too, and ``"bayes"`` all parameters.
    coords, crs, missing, random, by, solver, neighbors, prior : optional
        As for `SLM`.

    Attributes
    ----------
    dispersion_ : float or None
        θ in the negative binomial's variance μ + μ²/θ, the shape of the gamma, the precision of
        the beta, or φ in Tweedie's variance φμ^p. The other families have none.
    power_ : float
        Tweedie's p.
    link_ : str
    covariance_, nugget_, random_variances_, params_, loglik_, aic_, converged_, solver_
    posterior_, waic_
        As for `SLM`, on the link scale.

    Examples
    --------
    >>> import spatreg as sr
    >>> plots = sr.datasets.load("counts")
    >>> formula = "seedlings ~ cover + offset(log(area))"
    >>> model = sr.GLMM(formula, family="poisson", coords=("x", "y")).fit(plots)
    >>> round(model.covariance_.range), model.params_.round(2).tolist()
    (88, [0.96, 0.5])
    >>> model.predict_interval(plots[:1], kind="mean").round(1)
       prediction   se  lower  upper
    0        16.1  3.8    9.9   24.8
    """

    _offers = frozenset({"trend", "residuals", "random effects", "draws"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: str = "poisson",
        link: str | None = None,
        trials: Hashable = None,
        covariance: CovarianceLike | None = "exponential",
        nugget: float | None = 0,
        method: str = "ml",
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        random: Columns = (),
        by: Columns = None,
        solver: str = "auto",
        neighbors: int = 30,
        prior: PC | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.trials = trials
        self.covariance = covariance
        self.nugget = nugget
        self.method = method
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.random = random
        self.by = by
        self.solver = solver
        self.neighbors = neighbors
        self.prior = prior

    @property
    def _covariance(self) -> Covariance | None:
        return None if self.covariance is None else as_covariance(self.covariance)

    @property
    def _glmm(self) -> GLMMFit:
        check_is_fitted(self)
        return cast(GLMMFit, self._fitted)

    @property
    def smooth_edf_(self) -> pd.Series:
        """The effective degrees of freedom of each smooth, of which a straight line has 1."""
        return pd.Series(self._glmm.smooth_edf, dtype=float)

    def _columns(self) -> ColumnSpec:
        check_choice("family", self.family, FAMILIES)
        if self.link is not None:
            check_choice("link", self.link, FAMILIES[self.family].links)
        check_choice("method", self.method, ("ml", "reml", "bayes"))
        check_prior(self.prior, self.method)
        check_choice("solver", self.solver, SOLVERS)
        check_count("neighbors", self.neighbors)
        if self.trials is not None and self.family != "binomial":
            raise InputError(
                f"trials= serves only family='binomial', not {self.family!r}. For counts with "
                "unequal effort, add offset(log(effort)) to the formula.",
                arguments=["trials=", "family="],
            )
        if self.family == "binomial" and re.match(r"\s*cbind\(", str(self.formula)):
            raise InputError(
                "In place of cbind(successes, failures), give the successes as the response, and "
                "name a column of their totals as trials=.",
                arguments=["trials="],
            )
        if self.covariance is None and as_names(self.by):
            warn(
                f"by={self.by!r} gives each level a spatial pattern, but covariance=None leaves "
                "none, so it has no effect. Leave it out, or name the column in the formula.",
                arguments=["by=", "covariance="],
            )
        needs = columns_of(error_terms(self._covariance, self.random, self.by), self.nugget)
        precision = {} if self.trials is None else {TRIALS: self.trials}
        return replace(needs, precision=precision, random_terms=True, offset="own")

    def _fit(self, frame: ModelFrame, state: State) -> GLMMFit:
        kind, schema, trials = FAMILIES[self.family], self._schema, trials_of(frame)
        check_response(kind, frame.y, trials, schema.responses[0], frame.index)
        y, link = np.round(frame.y) if kind.discrete else frame.y, self.link or kind.links[0]
        observations = Observations(y, trials, kind.of(y), link, np.zeros(len(y)))
        check_offset(frame.offset, schema.terms.offset, link)
        terms = model_terms(schema, self._covariance, self.random, self.by)
        if observations.link.bounded and (terms or self.nugget != 0):
            raise InputError(
                f"With link={link!r}, a spatial pattern or a random term can give an "
                f"impossible mean. Use "
                f"link={kind.links[0]!r}, or covariance=None with no random term and no nugget.",
                arguments=["link=", "covariance="],
            )
        bayes = self.method == "bayes"
        if bayes and observations.link.bounded:
            raise refusal(
                f"link={link!r}, which can give an impossible mean", "Use the default link"
            )
        for factor, levels in schema.levels.items():
            warn_of_spellings(factor, levels)
        searching = not (state or bayes)
        with blas_threads(len(frame)):
            trend = checked_trend(frame.x, y, schema.design.names, spare=0)
            try:
                posterior, state = fit_glmm(
                    frame,
                    observations,
                    trend,
                    terms,
                    self.nugget,
                    state,
                    reml=self.method != "ml",
                    solver=self.solver,
                    neighbors=self.neighbors,
                    estimates=partial(integrated_latent, self.prior) if bayes else None,
                )
                if searching and hides_clumps(posterior):
                    state = state | {"clumped": True}
                fit = GLMMFit(frame, posterior, state, schema.terms.splines)
                self.loglik_, self.aic_ = fit.loglik, fit.aic
            except np.linalg.LinAlgError as error:
                cure = (
                    "Use the default link" if self.link else "Check the offset and the predictors"
                )
                raise InputError(
                    f"No estimates give every row a possible mean with link={link!r}. {cure}, or "
                    "simplify the model.",
                    arguments=["link="],
                ) from error
            self.converged_ = state["converged"] and posterior.evaluation.mode.converged
            fit.doubts = check_fit(posterior, state, schema.responses[0], frame.index)
            if bayes:
                fit = BayesGLMMFit.of(fit, self.prior, schema)
                self.loglik_, self.aic_, self.converged_ = fit.loglik, fit.aic, state["integrated"]
        self.covariance_ = posterior.model.structure.covariance(posterior.theta)
        self.nugget_, self.solver_, self.link_ = posterior.nugget, posterior.model.solver.name, link
        reported = fit.family.reported()
        self.dispersion_ = reported.get("dispersion")
        if "power" in reported:
            self.power_ = reported["power"]
        return fit

    def predict_interval(
        self,
        X: Table,
        level: float = 0.95,
        kind: str = "observation",
        quantile: str = "t",
        progress: bool = False,
        *,
        support: str | None = None,
        plot_area: float | None = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Predict new rows, with standard errors and intervals.

        Parameters
        ----------
        X, level, progress, support, plot_area
            As for `SLM`.
        kind : {"observation", "mean"}
            Quantiles of a new observation, or limits for its expected value. Those of a count are
            whole numbers, so they hold at least `level` of the chance.
        quantile : {"t", "normal"}
            Whether the linear predictor has Student's t, which allows for the estimated variances.
        scale : {"response", "link"}
            ``"link"`` gives the mode of the linear predictor, with its offset. Its se allows for
            the error of all parameters if that of `summary` does, and holds the nugget unless
            ``kind="mean"``.

        Returns
        -------
        DataFrame
            ``prediction, se, lower, upper`` on the index of `X`.

        Examples
        --------
        The limits of a new count are whole numbers, and those of its expected value are not.

        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> model = sr.GLMM("seedlings ~ cover", family="negative_binomial", covariance=None)
        >>> model.fit(plots).predict_interval(plots[:1]).round(1)
           prediction   se  lower  upper
        0         8.3  7.9    0.0   29.0
        >>> model.predict_interval(plots[:1], kind="mean").round(1)
           prediction   se  lower  upper
        0         8.3  0.8    6.9   10.1
        """
        check_choice("scale", scale, ("response", "link"))
        areas, model = support == "block" or plot_area is not None, copy.copy(self)
        if scale == "link" and areas:
            raise InputError(
                "An area has no one value on the link scale. Leave out scale, or else support and "
                "plot_area.",
                arguments=["support", "plot_area"],
            )
        if scale == "link":
            model._fitted = _View(self._glmm.frame, self._glmm.predict_link)
        if areas and self.trials is not None:
            model._fitted = replace(self._glmm, counts_successes=False)
        return Totals.predict_interval(
            model, X, level, kind, quantile, progress, support=support, plot_area=plot_area
        )

    def _summed_fit(self, X: "Table | Raster", weights: Columns | ArrayLike) -> Fit:
        """Sum shares where the weights are the trials, which would otherwise count twice."""
        name, offset = getattr(weights, "name", weights), self._schema.terms.offset
        values = cast(ArrayLike, weights)
        if isinstance(X, pd.DataFrame) and np.shape(values) == (len(X),):
            own = [c for c in (self.trials, *re.findall(r"\w+", offset)) if c in X.columns]
            name = next(
                (c for c in own if (X[c] != 1).any() and np.array_equal(X[c], values)), name
            )
        if isinstance(name, str) and offset and re.search(rf"\b{re.escape(name)}\b", offset):
            warn(
                f"Each prediction already holds {offset}, so weights={name!r} counts it twice. "
                "Leave weights out.",
                arguments=["weights"],
            )
        if not (isinstance(name, str) and name == self.trials):
            return self._fitted
        frame = self._glmm.frame
        shares = replace(frame, y=frame.y / trials_of(frame))
        return replace(self._glmm, frame=shares, counts_successes=False)

    def score(
        self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² on the complete rows; with `trials`, that of the numbers of successes.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y, sample_weight : array-like, optional

        Returns
        -------
        float

        Examples
        --------
        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> model = sr.GLMM("seedlings ~ cover", family="negative_binomial", covariance=None)
        >>> round(model.fit(plots[::2]).score(plots[1::2]), 1)  # on rows that it has not seen
        0.1
        """
        model = copy.copy(self)
        model._fitted = _View(self._glmm.frame, self._glmm.predict_held_out)
        return Totals.score(model, X, y, sample_weight)

    def means(
        self,
        factor: Columns,
        test: str = KENWARD_ROGER,
        level: float = 0.95,
        *,
        by: Columns = None,
        letters: bool = False,
        adjust: str | None = "tukey",
        scale: str = "link",
    ) -> pd.DataFrame:
        """Estimate the mean of each level, adjusted for the other terms, with an offset of 0.

        Parameters
        ----------
        factor, test, level, by, letters, adjust
            As for `SLM`.
        scale : {"link", "response"}
            ``"response"`` takes the means and their limits through the inverse link, which gives
            those of a typical place or block, whose own effect is 0.

        Returns
        -------
        DataFrame
            ``estimate, se, df, lower, upper`` by level.

        Examples
        --------
        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> plots["canopy"] = (plots.cover > 0.5).map({True: "closed", False: "open"})
        >>> formula = "seedlings ~ canopy + offset(log(area))"
        >>> model = sr.GLMM(formula, family="negative_binomial", covariance=None).fit(plots)
        >>> model.means("canopy")["estimate"].round(1).to_dict()  # seedlings per unit of area
        {'closed': 1.8, 'open': 1.2}
        """
        check_choice("scale", scale, ("link", "response"))
        table = super().means(factor, test, level, by=by, letters=letters, adjust=adjust)
        if scale == "link":
            return table
        observations, eta = self._glmm.posterior.observations, table["estimate"].to_numpy()
        family, link = observations.family, observations.link
        with np.errstate(invalid="ignore"):
            lower, upper = np.sort(observations.mean(table[["lower", "upper"]].to_numpy())).T
            se = table["se"] * np.abs(family.mean_slope(link.natural(eta)) * link.slope(eta))
            return table.assign(estimate=observations.mean(eta), se=se, lower=lower, upper=upper)

    def residuals(self, kind: str = "raw", *, random_state: Seed = 0) -> pd.Series:
        """Return the residuals.

        Parameters
        ----------
        kind : {"raw", "quantile", "pearson", "loo"}
            ``"raw"`` is the response minus `predict_trend`, and ``"loo"`` the response minus its
            prediction from the other rows. ``"pearson"`` is the response minus its fitted value,
            over the family's standard deviation. ``"quantile"`` residuals (Dunn and Smyth 1996)
            are standard normal if the model is right. With a field or a random term, each row is
            placed in its distribution given the other rows.
        random_state : int, Generator or None, default 0
            Seeds the draws that spread the quantile residuals of counts and zeros.

        Returns
        -------
        Series
            On the index of the training table, with NaN for dropped rows.

        Examples
        --------
        Under the right model, quantile residuals have a standard deviation of 1.

        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> model = sr.GLMM("seedlings ~ cover", family="negative_binomial", covariance=None)
        >>> round(float(model.fit(plots).residuals("quantile").std()), 1)
        1.0
        """
        fit = self._glmm
        check_choice("The kind of residuals", kind, fit.residual_kinds)
        values = np.full(len(self._schema.index), np.nan)
        values[fit.frame.positions] = fit.residuals(kind, random_state)
        return pd.Series(values, self._schema.index, name=kind)

    def moran(
        self, residuals: str = "quantile", weights: object = "inverse_distance", **options: object
    ) -> "Moran":
        """Test the residuals for spatial pattern that the model has left.

        Parameters
        ----------
        residuals : {"quantile", "raw", "pearson", "loo"}
            Only the quantile residuals have a p-value.
        weights, **options
            As for `SLM`.

        Returns
        -------
        Moran

        Examples
        --------
        Without a covariance, these counts leave a pattern in the residuals.

        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> options = {"family": "negative_binomial", "coords": ("x", "y"), "covariance": None}
        >>> sr.GLMM("seedlings ~ cover", **options).fit(plots).moran().p < 0.05
        True
        """
        return super().moran(residuals, weights, **options)

    def plot_residuals(
        self, kind: str = "quantile", ax: Sequence[Axes] | None = None
    ) -> NDArray[np.object_]:
        """Plot residuals against fitted values, against normal quantiles, and on a map.

        Parameters
        ----------
        kind : {"quantile", "raw", "pearson", "loo"}
        ax : sequence of matplotlib axes, optional

        Returns
        -------
        The axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> plots = sr.datasets.load("counts")
        >>> options = {"family": "negative_binomial", "coords": ("x", "y"), "covariance": None}
        >>> model = sr.GLMM("seedlings ~ cover", **options).fit(plots)
        >>> [ax.get_title() for ax in model.plot_residuals()]
        ['Against fitted values', 'Against normal quantiles', 'On the map']
        """
        return super().plot_residuals(kind, ax)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@dataclass(eq=False)
class _View(Fit):
    """A fit that predicts on another scale, for the calls that all models share."""

    frame: ModelFrame
    read: Callable[[ModelFrame, PredictOptions], Predictive]

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        return self.read(frame, options)
