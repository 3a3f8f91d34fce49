"""Make the files that every later release must open, and what each model predicted.

    python make_files.py pickles    # with c20a204, and the lowest pandas and scikit-learn
    python make_files.py format-1   # with a release that writes format 1, and the same packages
    python make_files.py format-1-mixed   # likewise, for the models that 0.1.0 did not have

The files stand for what users hold, so they are never made again. A new case gets a new file.
"""

import gzip
import io
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import geopandas
import joblib
import numpy as np
import pandas as pd
from libpysal.graph import Graph
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

import spatreg as sr
from spatreg.cov import AR1, Exponential, Matern

FOLDER = Path(__file__).parent / "files"
XY, FORMULA = {"coords": ("x", "y")}, "z ~ a + b + g"
NET = {"n_alphas": 5, "cv": 3, "rule": "min", **XY}


def survey():
    """Return 36 training rows and 6 new ones."""
    rng, n = np.random.default_rng(5), 42
    table = pd.DataFrame(rng.random((n, 5)).round(4), columns=["x", "y", "a", "b", "c"])
    table["col"], table["row"] = np.divmod(np.arange(n), 6)
    table["g"] = np.array(["p", "q", "r"], object)[rng.permutation(n) % 3]
    table["block"] = rng.permutation(n) % 4
    field = np.sin(5 * table.x) + np.cos(4 * table.y) + 0.4 * table.block + (table.g == "q")
    table["z"] = (9 + 3 * table.a + field + rng.normal(0, 0.3, n)).round(3)
    table["w"] = (5 - 2 * table.b + table.c + rng.normal(0, 0.3, n)).round(3)
    return table[:36], table[36:]


def cases(data, new):
    """Yield each name with its model, the arguments of its fit, and the rows to predict."""
    forest = RandomForestRegressor(3, min_samples_leaf=4, random_state=0)
    graph = Graph.build_knn(pd.concat([data, new])[["x", "y"]].to_numpy(), 4)
    models = {
        "OLS": sr.OLS("log(z) ~ a * g + poly(b, 2)"),
        "GLS": sr.GLS(FORMULA, covariance=AR1("col") * AR1("row"), random="block"),
        "SLM": sr.SLM(FORMULA, **XY),
        "SLM-log": sr.SLM(FORMULA, covariance=Matern(), response_transform="log", **XY),
        "SLM-ridge": sr.SLM("z ~ a", ridge=["b", "c"], by="g", method="ml", **XY),
        "SLM-angle": sr.SLM(FORMULA, covariance=Exponential(anisotropic=True), **XY),
        "SLM-auto": sr.SLM("z ~ a", covariance="auto", **XY),
        "SLM-vecchia": sr.SLM(FORMULA, solver="vecchia", neighbors=6, **XY),
        "Kriging": sr.Kriging(FORMULA, **XY),
        "Kriging-local": sr.Kriging("z ~ 1", neighbors=7, mean=11, **XY),
        "KNN": sr.KNN(FORMULA, k="auto", distance="auto"),
        "KNN-geo": sr.KNN("z + w ~ a + b + c", distance="msn", se="geo", **XY),
        "KNN-itervar": sr.KNN(FORMULA, se="itervar", **XY),
        "KNN-forest": sr.KNN("w ~ a + b + c", k=3, distance="forest", n_trees=20),
        "SAR": sr.SAR(FORMULA, weights=5, **XY),
        "SAR-lag": sr.SAR(FORMULA, kind="lag", weights=graph),
        "GAM": sr.GAM(FORMULA, basis_size=12, **XY),
        "GAM-df": sr.GAM(FORMULA, basis_size=12, df=6, **XY),
        "AdditiveModel": sr.AdditiveModel("z ~ g", smooth="a", **XY),
        "EigenFilter": sr.EigenFilter(FORMULA, **XY),
        "EigenFilter-forward": sr.EigenFilter(FORMULA, selection="forward", **XY),
        "GLSElasticNet": sr.GLSElasticNet(FORMULA, krige=True, **NET),
        "BasisElasticNet": sr.BasisElasticNet(FORMULA, basis_size=8, **NET),
        "BasisElasticNet-eigen": sr.BasisElasticNet(FORMULA, basis="eigen", **NET),
        "Learner": sr.Learner(forest, FORMULA, cv=sr.BlockKFold(3), **XY),
        "Learner-kriged": sr.Learner(Ridge(), FORMULA, krige=True, **XY),
        "Calibrated": sr.Calibrated(sr.SLM(FORMULA), sr.KNNDM(3, new), refit=False, **XY),
    }
    for name, model in models.items():
        yield name, model, (data,), new
    gaps = data.assign(a=data.a.mask(data.index % 9 == 2)).set_axis(data.index[::-1] * 2)
    yield "SLM-gaps", sr.SLM(FORMULA, **XY), (gaps,), new
    numbers, others = (table[["x", "y", "a"]] for table in (gaps, new))
    yield "SLM-array", sr.SLM(coords=(0, 1)), (numbers.to_numpy(), gaps.z), others.to_numpy()
    yield "Calibrated-foreign", sr.Calibrated(Ridge(), 3), (data[["x", "y", "a"]], data.z), others
    search = GridSearchCV(sr.KNN("~ a + b"), {"k": [2, 6]}, cv=3)
    yield "Calibrated-search", sr.Calibrated(search, 3), (data.drop(columns="z"), data.z), new
    data, new = (
        geopandas.GeoDataFrame(t, geometry=geopandas.points_from_xy(t.x, 50 + t.y), crs=4326)
        for t in (data, new)
    )
    yield "SLM-geometry", sr.SLM(FORMULA), (data,), new


def mixed_cases(data, new):
    """Yield the same for unequal variances, random terms, counts and Bayesian fits."""
    data, new = (t.assign(count=(3 * t.a * t.z).round(), size=1 + t.c) for t in (data, new))
    kinship = pd.DataFrame(0.5 + 0.5 * np.eye(4))
    plain, counts = {"covariance": None}, "count ~ a + offset(log(size))"
    gxe = {"gxe": sr.cov.FactorAnalytic("g") * sr.cov.Identity("block")}
    models = {
        "OLS-weights": sr.OLS(FORMULA, weights="size"),
        "SLM-power": sr.SLM(FORMULA, variance=sr.variance.Power("fitted"), **XY),
        "SLM-levels": sr.SLM(FORMULA, variance=sr.variance.ByLevel("g"), weights="size", **XY),
        "SLM-errors": sr.SLM(FORMULA, random="block", error_variance="c", nugget=0, **plain),
        "SLM-slopes": sr.SLM("z ~ a + (a|block) + s(x, k=5)", **plain),
        "SLM-factors": sr.SLM("z ~ a + g", random=gxe, **plain),
        "SLM-kinship": sr.SLM("z ~ a", random={"kin": sr.cov.Known(kinship, "block")}, **XY),
        "SLM-cokriging": sr.SLM(FORMULA, covariance=sr.cov.Unstructured("g") * Exponential(), **XY),
        "SLM-separate": sr.SLM("z ~ a", by="g", separate=True, **XY),
        "SLM-bayes": sr.SLM(FORMULA, method="bayes", **XY),
        "GLMM": sr.GLMM(counts, **XY),
        "GLMM-gamma": sr.GLMM("z ~ a + (1|block)", family="gamma", method="reml", **plain),
        "GLMM-bayes": sr.GLMM(f"{counts} + (1|block)", method="bayes", **plain),
    }
    for name, model in models.items():
        yield name, model, (data,), new


def as_pickle(model, number):
    """Take the forms of pickle and joblib in turn."""
    if number % 4 < 2:
        return (bytes, gzip.compress)[number % 4](pickle.dumps(model))
    joblib.dump(model, stream := io.BytesIO(), compress=3 * (number % 4 == 3))
    return stream.getvalue()


def main(kind):
    expected = {}
    with zipfile.ZipFile(FOLDER / f"{kind}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        chosen = mixed_cases if kind == "format-1-mixed" else cases
        for number, (name, model, given, new) in enumerate(chosen(*survey())):
            model.fit(*given)
            expected[name] = model.predict_interval(new, 0.8).to_numpy().tolist()
            if kind == "pickles":
                archive.writestr(name, as_pickle(model, number))
            else:
                sr.save(model, draft := FOLDER / "draft")
                archive.writestr(name, draft.read_bytes())
                draft.unlink()
        archive.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
