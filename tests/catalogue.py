"""Every public estimator and splitter, and the forms in which one survey can be written down."""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import spatreg as sr
from spatreg.cov import AR1, CAR, Exponential, FactorAnalytic, Identity, Known, Matern, Unstructured

LAYOUTS = ("scattered", "tied", "clustered")
FACTORS = ("g", "block", "site", "station")
PREDICTORS = ("a", "b", "m1", "m2", "m3")
COLUMNS = ("x", "y", "col", "row", "day", "plots", "z", "w", *PREDICTORS, *FACTORS)
_ROWS, _NEW = 48, 14


def _places(layout, rng):
    """Return the training sites, then new ones. On the grid, distances tie and sites repeat."""
    if layout == "tied":
        cells = np.indices((6, 6)).reshape(2, -1).T / 5
        return np.vstack([cells, cells[::6], cells[::6], cells[[0, 7, 14, 21]], cells[:10] + 0.1])
    places = rng.random((_ROWS + _NEW, 2))
    if layout == "clustered":
        places[:_ROWS] = places[:8].repeat(6, axis=0) + rng.normal(0, 0.02, (_ROWS, 2))
    return places


@cache
def _survey(layout):
    rng, n = np.random.default_rng(LAYOUTS.index(layout)), _ROWS + _NEW
    places = _places(layout, rng)
    table = pd.DataFrame(places, columns=["x", "y"])
    table[["col", "row"]] = np.floor(5 * places + 1e-9)
    table["plots"] = 1 + np.arange(n) * 3 % 5
    table["day"] = np.arange(n) * 5 % 7
    table["a"], table["b"] = rng.normal(size=n), rng.integers(0, 4, n).astype(float)
    table[["m1", "m2", "m3"]] = rng.integers(0, 3, (n, 3)).astype(float)
    codes = {
        "g": rng.permutation(n) % 3,
        "block": rng.permutation(n) % 5,
        "site": rng.permutation(n) % 2,
        "station": pd.factorize(pd.MultiIndex.from_arrays(places.T))[0],
    }
    for name, values in codes.items():
        table[name] = [f"{name}{code:02}" for code in values]
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.25) + 0.1 * np.eye(n))
    effects = 0.7 * codes["g"] + np.array([0.9, -0.6, 0.2, -0.8, 0.3])[codes["block"]]
    field = np.sin(places @ [3, 2]) + root @ rng.normal(size=n)
    effects = effects + table.m1 - 0.5 * table.m2
    table["z"] = 12 + table.a + 0.5 * table.b + 0.5 * effects + 1.5 * field
    table["w"] = 8 - table.a + 0.5 * codes["g"] + rng.normal(size=n)
    table["count"] = np.round(np.exp(table.z / 3 - 3))
    table["present"] = (table.z + np.arange(n) % 7 > 17).astype(float)
    return table


@dataclass(frozen=True)
class Form:
    """One way to write a survey down. Each pair is a unit and an origin."""

    names: dict = field(default_factory=dict)
    respelled: bool = False
    shuffled: bool = False
    index: str = "reset"
    length: tuple = (1.0, 0.0)
    predictors: tuple = (1.0, 0.0)
    response: tuple = (1.0, 0.0)

    def __getitem__(self, name):
        return self.names.get(name, name)

    def formula(self, text):
        return " ".join(f"`{self[w]}`" if w in self.names else w for w in text.split())

    @property
    def xy(self):
        return self["x"], self["y"]

    def far(self, length):
        return length * self.length[0]

    def variance(self, value):
        return value * self.response[0] ** 2

    def order(self, count):
        """Return where each row stands in the plain form."""
        return np.random.default_rng(1).permutation(count) if self.shuffled else np.arange(count)

    def training(self, layout):
        return self._written(_survey(layout)[:_ROWS])

    def new(self, layout):
        return self._written(_survey(layout)[_ROWS:]).drop(columns=[self["z"], self["w"]])

    def target(self):
        """Return the cells of a map, with two predictors."""
        x, y = np.indices((9, 9)).reshape(2, -1) / 8
        return self._written(pd.DataFrame({"x": x, "y": y, "a": 6 * x - 3, "b": 4 * y}))

    def _written(self, table):
        table = table.iloc[self.order(len(table))].reset_index(drop=True)
        for (unit, origin), names in (
            (self.length, ["x", "y", "col", "row"]),
            (self.predictors, PREDICTORS),
            (self.response, ["z", "w"]),
        ):
            for name in table.columns.intersection(names):
                table[name] = table[name] * unit + origin
        if self.respelled:
            for name in table.columns.intersection(FACTORS):
                table[name] = [f"é {99 - int(level[-2:])}: [T]" for level in table[name]]
        if self.index == "repeated":
            table.index = table.index[::-1] % 4
        elif self.index == "text":
            table.index = [f"plot {37 * i % 101}" for i in range(len(table))]
        table = table.rename(columns=self.names)
        return table[table.columns[::-1]] if self.names else table


PLAIN = Form()
#: These sort the other way round, and hold what a formula would read as an operator.
RENAMED = {name: f"{99 - i} {name} (µg/l)" for i, name in enumerate(sorted(COLUMNS))}
REWRITINGS = {
    "order": Form(shuffled=True),
    "repeated index": Form(index="repeated"),
    "names": Form(names=RENAMED),
    "spelling": Form(respelled=True),
}
RESCALINGS = {
    "text index": Form(index="text"),
    "coordinates": Form(length=(2500.0, 4.6e6)),
    "predictors": Form(predictors=(1e-3, 0.25)),
    "response": Form(response=(1e4, -3e6)),
}
#: All changes of a kind at once, which is quicker. Each is tried alone only to explain a failure.
REWRITTEN = Form(RENAMED, respelled=True, shuffled=True, index="repeated")
RESCALED = Form(index="text", length=(2500.0, 4.6e6), predictors=(1e-3, 0.25), response=(1e4, -3e6))

FORMULA = "z ~ a + b + g"
WIDE = "z ~ a + b + m1 + m2 + m3 + g"
_NET = {"n_alphas": 4, "cv": 3, "scale_response": True}


def _model(kind, /, formula=FORMULA, located=True, **arguments):
    """Return what makes a model for a form. An argument that is a function gets the form."""

    def make(form):
        given = {k: v(form) if _is_lambda(v) else v for k, v in arguments.items()}
        return kind(formula=form.formula(formula), coords=form.xy if located else None, **given)

    return make


def _is_lambda(value):
    return getattr(value, "__name__", "") == "<lambda>"


def _by_block(form):
    return {"gxe": FactorAnalytic(form["g"]) * Identity(form["block"])}


def _levels_of_g(form):
    """Return the three levels of g and one more, as the form spells them."""
    return [f"é {99 - code}: [T]" if form.respelled else f"g{code:02}" for code in range(4)]


def _kinship(form):
    markers, levels = np.array([[1, 0, 1], [1, 1, 0], [-1, 0, 1], [0, 1, 1]]), _levels_of_g(form)
    return pd.DataFrame(markers @ markers.T, levels, levels)


def _chain(form):
    from libpysal.graph import Graph

    a, b, c, d = _levels_of_g(form)
    return Graph.from_dicts({a: [b], b: [a, c], c: [b, d], d: [c]})


def _forest(form):
    return RandomForestRegressor(3, min_samples_leaf=4, max_features=None, random_state=0)


ESTIMATORS = {
    "OLS": _model(sr.OLS),
    "OLS with interactions": _model(sr.OLS, "z ~ a * g + b + x + y", located=False),
    "OLS weights": _model(sr.OLS, weights=lambda f: f["plots"]),
    "GLS": _model(sr.GLS),
    "GLS mixed": _model(sr.GLS, covariance=None, random=lambda f: f["block"], located=False),
    "GLS nested": _model(sr.GLS, "z ~ a + (1| site / block )", covariance=None, located=False),
    "GLS smooth": _model(sr.GLS, "z ~ g + s( a , k=6)", covariance=None, located=False),
    "SLM slopes": _model(sr.SLM, "z ~ m1 + ( m1 | block )", covariance=None),
    "GLS AR1": _model(sr.GLS, covariance=lambda f: AR1(f["col"]) * AR1(f["row"])),
    "GLS auto": _model(sr.GLS, "z ~ a", covariance="auto"),
    "SLM": _model(sr.SLM),
    "SLM ML": _model(sr.SLM, method="ml", covariance=lambda f: Matern(smoothness=1.5)),
    "SLM anisotropic": _model(sr.SLM, covariance=lambda f: Exponential(anisotropic=True)),
    "SLM fixed": _model(
        sr.SLM,
        covariance=lambda f: Exponential(f.variance(1), f.far(0.3)),
        nugget=lambda f: f.variance(0.2),
    ),
    "SLM Vecchia": _model(sr.SLM, solver="vecchia", neighbors=6),
    "SLM random": _model(sr.SLM, random=lambda f: f["block"]),
    "SLM by": _model(sr.SLM, by=lambda f: f["site"]),
    "SLM separate": _model(sr.SLM, by=lambda f: f["site"], separate=True),
    "SLM ridge": _model(sr.SLM, ridge=lambda f: [f["m1"], f["m2"], f["m3"]]),
    "SLM weights": _model(sr.SLM, weights=lambda f: f["plots"], solver="vecchia", neighbors=6),
    "SLM by level": _model(sr.SLM, variance=lambda f: sr.variance.ByLevel(f["site"])),
    "SLM power": _model(sr.SLM, variance=lambda f: sr.variance.Power(f["plots"])),
    "SLM log": _model(sr.SLM, response_transform="log"),
    "SLM sqrt": _model(sr.SLM, response_transform="sqrt"),
    "SLM cokriging": _model(sr.SLM, covariance=lambda f: Unstructured(f["g"]) * Exponential()),
    "SLM factor-analytic": _model(sr.SLM, covariance=None, random=lambda f: _by_block(f)),
    "SLM kinship": _model(
        sr.SLM, random=lambda f: {"kin": Known(_kinship(f), f["g"])}, formula="z ~ a + b"
    ),
    "GLS CAR": _model(sr.GLS, "z ~ a + b", covariance=lambda f: CAR(_chain(f), f["g"], rho=0.5)),
    "SLM Bayes": _model(sr.SLM, method="bayes"),
    "GLMM": _model(sr.GLMM, family="gamma"),
    "GLMM Poisson": _model(sr.GLMM, "count ~ a + g", method="reml", random=lambda f: f["block"]),
    "GLMM Vecchia": _model(sr.GLMM, "count ~ a + g", solver="vecchia", neighbors=6),
    "GLMM Bayes": _model(sr.GLMM, "count ~ a + (1| block )", covariance=None, method="bayes"),
    "GLMM plain": _model(sr.GLMM, "present ~ a + g", family="binomial", covariance=None),
    "Kriging": _model(sr.Kriging),
    "Kriging simple": _model(
        sr.Kriging, "z ~ 1", mean=lambda f: 14 * f.response[0] + f.response[1]
    ),
    "Kriging local": _model(sr.Kriging, "z ~ 1", neighbors=7),
    "Kriging local with drift": _model(sr.Kriging, "z ~ a", neighbors=10),
    "KNN": _model(sr.KNN, located=False),
    "KNN tied": _model(sr.KNN, "z ~ b + g", k="auto"),
    "KNN raw": _model(sr.KNN, "z ~ x + y", distance="raw", k=3),
    "KNN Mahalanobis": _model(sr.KNN, distance="mahalanobis", weighting="inverse"),
    "KNN MSN": _model(sr.KNN, distance="msn", se="itervar"),
    "KNN GNN": _model(sr.KNN, "z + w ~ a + b + g", distance="gnn"),
    "KNN forest": _model(sr.KNN, "z ~ a + b", distance="forest", n_trees=2),
    "KNN geo": _model(sr.KNN, se="geo"),
    "SAR": _model(sr.SAR, weights=5),
    "SAR lag": _model(sr.SAR, kind="lag", weights=5),
    "SAR band": _model(sr.SAR, band=lambda f: f.far(0.4)),
    "GAM": _model(sr.GAM, basis_size=12),
    "GAM fixed": _model(sr.GAM, basis_size=12, df=6),
    "AdditiveModel": _model(sr.AdditiveModel, smooth=lambda f: f["a"]),
    "EigenFilter": _model(sr.EigenFilter),
    "EigenFilter forward": _model(sr.EigenFilter, selection="forward"),
    "GLSElasticNet": _model(sr.GLSElasticNet, WIDE, **_NET),
    "GLSElasticNet kriged": _model(
        sr.GLSElasticNet,
        WIDE,
        covariance="exponential",
        krige=True,
        unpenalized=lambda f: f["g"],
        **_NET,
    ),
    "GLSElasticNet Vecchia": _model(
        sr.GLSElasticNet, "z ~ a + b + m1", solver="vecchia", neighbors=6, **_NET
    ),
    "BasisElasticNet": _model(sr.BasisElasticNet, "z ~ a + b + m1", basis_size=8, **_NET),
    "BasisElasticNet eigen": _model(sr.BasisElasticNet, "z ~ a + b + m1", basis="eigen", **_NET),
    "BasisElasticNet plain": _model(
        sr.BasisElasticNet, WIDE, located=False, basis=None, n_alphas=4, scale_response=True
    ),
    "Learner": _model(sr.Learner, located=False, estimator=lambda f: LinearRegression()),
    "Learner forest": _model(sr.Learner, "z ~ a + b", estimator=lambda f: _forest(f), cv=2),
    "Learner kriged": _model(sr.Learner, estimator=lambda f: LinearRegression(), krige=True),
    "Calibrated": lambda f: sr.Calibrated(sr.SLM(f.formula(FORMULA)), coords=f.xy, refit=False),
    "Calibrated random": lambda f: sr.Calibrated(sr.OLS(f.formula(FORMULA)), cv=3),
}


def _zone(form):
    return sr.DeadZone(sr.BlockKFold(4), form.far(0.25), coords=form.xy)


def _in_time(estimand, radius=None, **more):
    return lambda f: sr.SpaceTimeSplit(
        f["day"], estimand, 4, radius and f.far(radius), coords=f.xy, **more
    )


SPLITTERS = {
    "RandomKFold": lambda f: sr.RandomKFold(4, 2, coords=f.xy, order_by=f["a"]),
    "RandomKFold with no sites": lambda f: sr.RandomKFold(4, order_by=[f["g"], f["b"], f["a"]]),
    "BlockKFold": lambda f: sr.BlockKFold(4, coords=f.xy),
    "BlockKFold grid": lambda f: sr.BlockKFold(3, "grid", f.far(0.2), coords=f.xy),
    "BlockKFold automatic grid": lambda f: sr.BlockKFold(3, "grid", coords=f.xy),
    "BlockKFold checkerboard": lambda f: sr.BlockKFold(2, "checkerboard", coords=f.xy),
    "BlockKFold equal count": lambda f: sr.BlockKFold(5, "equal_count", coords=f.xy),
    "LeaveLocationOut": lambda f: sr.LeaveLocationOut(4, coords=f.xy),
    "LeaveLocationOut singly": lambda f: sr.LeaveLocationOut(coords=f.xy),
    "LeaveLocationOut named": lambda f: sr.LeaveLocationOut(4, f["station"], coords=f.xy),
    "LeaveLocationOut gaps": lambda f: sr.LeaveLocationOut(3, [f["g"], f["block"]], coords=f.xy),
    "LocationBootstrap": lambda f: sr.LocationBootstrap(3, coords=f.xy),
    "LocationBootstrap named": lambda f: sr.LocationBootstrap(3, f["block"], coords=f.xy),
    "KNNDM": lambda f: sr.KNNDM(4, f.target(), coords=f.xy),
    "KNNDM auto": lambda f: sr.KNNDM("auto", f.target(), coords=f.xy),
    "KNNDM k-means": lambda f: sr.KNNDM(4, f.target(), clustering="kmeans", coords=f.xy),
    "KNNDM features": lambda f: sr.KNNDM(4, f.target(), space="feature", coords=f.xy),
    "NNDM": lambda f: sr.NNDM(f.target(), coords=f.xy),
    "NNDM features": lambda f: sr.NNDM(f.target(), space="feature", coords=f.xy),
    "DeadZone": _zone,
    "DeadZone matched": lambda f: sr.DeadZone("lolo", "match", target=f.target(), coords=f.xy),
    "DeadZone heuristic": lambda f: sr.DeadZone(
        "loo", "heuristic", target=f.target(), range=f.far(0.4), coords=f.xy
    ),
    "RandomRemoval": lambda f: sr.RandomRemoval(_zone(f), order_by=f["a"]),
    "SpaceTimeSplit": _in_time("interpolation"),
    "SpaceTimeSplit imputation": lambda f: _in_time("imputation", order_by=[f["day"], f["a"]])(f),
    "SpaceTimeSplit extrapolation": _in_time("extrapolation", 0.05),
    "SpaceTimeSplit replication": _in_time("replication", 0.2, gap=2),
    "SpaceTimeSplit forecast": _in_time("forecast", gap=1),
}


def quietly(action, *arguments):
    """Return a result, whatever a small sample gives cause to warn of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)
        return action(*arguments)


def attributes(model):
    """Return what a fit has learnt, as text."""
    with (
        np.printoptions(precision=6, threshold=10_000),
        pd.option_context("display.max_rows", None),
    ):
        return {k: repr(v) for k, v in vars(model).items() if k.endswith("_")}


def fit(name, layout, form=PLAIN):
    return quietly(ESTIMATORS[name](form).fit, form.training(layout))


@cache
def plain_fit(name, layout):
    """Return a fit that the tests share."""
    return fit(name, layout)


def intervals(model, layout, form=PLAIN):
    """Return the intervals for z at the new rows, in the plain form's order and units."""
    values = quietly(model.predict_interval, form.new(layout), 0.8).to_numpy()[:, :4]
    unit, origin = form.response
    return (values[np.argsort(form.order(len(values)))] - origin * np.array([1, 0, 1, 1])) / unit


def readings(model, layout, form=PLAIN):
    """Return what else a user reads from a fit, in the plain form's order and units."""
    (unit, origin), new = form.response, form.new(layout)
    found = {"intervals": intervals(model, layout, form)}
    if hasattr(model, "predict_trend"):
        trend = quietly(model.predict_trend, new)
        found["trend"] = (trend[np.argsort(form.order(len(new)))] - origin) / unit
    is_local = isinstance(model, sr.Kriging) and model.neighbors
    if hasattr(model, "predict_total") and not is_local:
        mean = quietly(model.predict_total, new, "mean").to_numpy()[0, :4]
        found["mean"] = (mean - origin * np.array([1, 0, 1, 1])) / unit
    if hasattr(model, "residuals") and not getattr(model, "response_transform", None):
        residuals = np.asarray(quietly(model.residuals))
        found["residuals"] = residuals[np.argsort(form.order(len(residuals)))] / unit
    if hasattr(model, "anova"):
        p = quietly(model.anova).p.drop("Intercept", errors="ignore")
        found["tests"] = np.sort(p.fillna(-1))  # A withheld p-value is withheld in every form.
    if hasattr(model, "moran") and model.coords and found.get("residuals", np.zeros(1)).ndim == 1:
        found["moran"] = np.array(quietly(model.moran).statistic)
    return found


@cache
def plain_readings(name, layout):
    return readings(plain_fit(name, layout), layout)


def folds_of(splitter, layout, form=PLAIN):
    """Return the folds, in any order, by the rows' positions in the plain form."""
    table = form.training(layout)
    order = form.order(len(table))
    return sorted(
        [sorted(order[rows].tolist()) for rows in pair] for pair in quietly(splitter.split, table)
    )


@cache
def plain_folds(name, layout):
    return folds_of(SPLITTERS[name](PLAIN), layout)
