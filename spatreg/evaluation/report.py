"""A comparison as one page, for a reader who was not there when it was run."""

import hashlib
import platform
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

import spatreg
from spatreg import plots
from spatreg._types import Array
from spatreg.errors import FitWarning, InputError, counted, listing
from spatreg.evaluation.folds import Setting
from spatreg.evaluation.markup import Markup, document, figure, table, tag
from spatreg.evaluation.protocol import SklearnAdapter
from spatreg.evaluation.ranking import Ranking
from spatreg.evaluation.validation import LEVELS, MOST_SITES, CrossValidation, brief
from spatreg.splits.match import distance_match

_HEADINGS = {
    "rmse": "RMSE",
    "rmse_diff": "Behind best",
    "rmse_diff_se": "± se",
    "mae": "MAE",
    "bias": "Bias",
    "r2": "R²",
    "coverage": "Coverage",
    "width": "Width",
    "crps": "CRPS",
    "moran_i": "Moran's I",
}
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic", "matplotlib")
_MOST_LISTED = 200


def page(
    rankings: Mapping[Any, Ranking], record: Mapping[str, Any], raised: list[str], title: str | None
) -> str:
    """Return the report on the rankings under each design; `record` holds compare's arguments."""
    settings = {design: ranking.setting for design, ranking in rankings.items()}
    body: list[Markup] = []
    for design, ranking in rankings.items():
        under = "" if design is None else f": {design}"
        body += [tag("h2", f"Ranking{under}"), *_ranking(ranking, record["level"])]
        body += [tag("h2", f"Folds{under}"), *_folds(ranking.setting)]
        body += [tag("h2", f"Held-out predictions{under}"), *_predictions(ranking)]
    body += [tag("h2", "Dropped rows and warnings"), *_caveats(settings, raised)]
    body += [
        tag("h2", "Settings and versions"),
        table(_net_options(settings, record), kind="settings"),
    ]
    return document(title or f"Models of {next(iter(settings.values())).response} compared", body)


def _ranking(ranking: Ranking, level: float) -> Iterator[Markup]:
    standing = dict.fromkeys(ranking.results, "worse") | {ranking.best: "best"}
    standing |= dict.fromkeys(ranking.within_noise, "within noise")
    rows = [
        [name, standing.get(name, "failed"), *("–" if np.isnan(s) else brief(s) for s in scores)]
        for name, scores in ranking.table[list(_HEADINGS)].iterrows()
    ]
    yield tag("p", ranking.verdict(), class_="verdict")
    yield tag("p", f"{ranking.setting.describe()}. {ranking.fitting()}.")
    yield table(rows, ["Model", "Standing", *_HEADINGS.values()], "numbers")
    yield tag(
        "p",
        f"All scores are of held-out rows. A difference under {ranking.multiple:.2g} standard "
        "errors, which come from leaving out spatial blocks, is within noise; that multiple allows "
        "for the number of models and of blocks. Bias is predicted minus observed. Coverage "
        f"and width are those of {100 * level:g}% intervals. CRPS scores the whole predictive "
        "distribution; less is better.",
        class_="aside",
    )
    for name, reason in ranking.failures.items():
        yield tag("p", tag("b", name), f" failed and is not ranked: {reason}")
    if not ranking.results:
        return
    names, rmse, se = ranking.table.index, ranking.table["rmse"], ranking.table["rmse_diff_se"]
    draw = partial(plots.comparison, list(names), rmse, se, multiple=ranking.multiple)
    height = max(3.9, 0.25 * len(names))
    figures = [figure(draw, "A bar that crosses the line is within noise of the best.", height)]
    if curves := ranking.calibration():
        caption = "Interval calibration: below the diagonal, intervals are too narrow."
        figures.append(figure(partial(plots.calibration, LEVELS, curves), caption))
    yield tag("div", *figures, class_="row")


def _folds(setting: Setting) -> Iterator[Markup]:
    yield from (tag("p", note) for note in setting.notes)
    if setting.locator is None:
        yield tag("p", "No coordinates were given, so there are no maps and no distance match.")
        return
    labels = np.full(len(setting.table), -1)
    rows, first = np.unique(setting.rows, return_index=True)
    labels[rows] = setting.folds[first]
    draw = partial(plots.plot_folds, setting.coordinates, labels, names=setting.locator.names)
    caption = "Each row in the colour of the first fold that tests it."
    yield tag("div", figure(draw, caption), _distance_match(setting), class_="row")


def _distance_match(setting: Setting) -> Markup:
    place = setting.place
    if place.target is None:
        return tag("p", "No target was given, so there is no distance match of folds and map.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The comparison has issued them.
            match = distance_match(
                setting.splitter, setting.table, **vars(place), groups=setting.groups
            )
    except InputError as error:
        return tag("p", f"There is no distance match: {error}")
    return figure(match.plot, "Distance match: folds to the left of the target are too hopeful.")


def _predictions(ranking: Ranking) -> Iterator[Markup]:
    setting, results = ranking.setting, ranking.results
    if results and setting.locator is not None:
        yield tag("p", f"The response itself has {_moran(results[ranking.best], 'observed')}.")
    reach = max((np.abs(result.residuals).max() for result in results.values()), default=0) or 1.0
    for name, result in results.items():
        figures = [figure(result.plot, "Observed against predicted.")]
        if setting.locator is not None:
            xy, caption = setting.located("A map")[1], _moran(result, "residuals")
            for where, rows in _fields(result):
                draw = partial(
                    plots.value_map,
                    xy[rows],
                    result.residuals[rows],
                    label="observed − predicted",
                    names=setting.locator.names,
                    diverging=True,
                    limits=(-reach, reach),
                )
                figures.append(figure(draw, f"{where}The residuals have {caption}."))
        yield tag("h3", name)
        yield tag("div", *figures, class_="row")


def _fields(result: CrossValidation) -> list[tuple[str, Array | slice]]:
    """Return the records of each map, after the words that open its caption."""
    if (by := result.fields) is None:
        return [("", slice(None))]
    codes, levels = pd.factorize(by, sort=True)
    return [(f"Map of {by.name} {level}. ", codes == code) for code, level in enumerate(levels)]


def _moran(result: CrossValidation, of: str) -> str:
    score = result.scores["moran_i"] if of == "residuals" else result.marginal_moran_i
    if np.isnan(score):
        return "no Moran's I"
    if len(result.setting.table) > MOST_SITES:
        return f"Moran's I {brief(score)}"
    try:
        test = result.moran(of)
    except InputError as error:
        return f"Moran's I {brief(score)} (no p-value: {str(error).rstrip('.')})"
    if test.note:
        return f"Moran's I {brief(score)} (no p-value: {test.note})"
    p = test.p
    return f"Moran's I {brief(score)} ({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})"


def _caveats(settings: Mapping[Any, Setting], raised: list[str]) -> Iterator[Markup]:
    first = next(iter(settings.values()))
    if len(first.dropped):
        yield tag("p", f"Dropped for a missing value: {_rows(first, first.dropped)}.")
    else:
        yield tag("p", "No row was dropped for a missing value.")
    for design, setting in settings.items():
        if len(setting.unseen):
            under = "" if design is None else f" under {design}"
            rows = _rows(setting, setting.unseen)
            yield tag("p", f"Not scored{under}, as the training rows lacked their level: {rows}.")
    yield tag("ul", *(tag("li", text) for text in raised)) if raised else tag("p", "No warnings.")


def _rows(setting: Setting, positions: Array) -> str:
    labels = listing(setting.labels[positions], _MOST_LISTED)
    return f"{counted(len(positions), 'row')}, labelled {labels}"


def _net_options(
    settings: Mapping[Any, Setting], record: Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    first = next(iter(settings.values()))
    for name, model in record["models"].items():
        yield (
            f"Model {name}",
            _spelt_out(model.estimator if isinstance(model, SklearnAdapter) else model),
        )
    for design, setting in settings.items():
        under, splitter = "" if design is None else f" {design}", setting.splitter
        seed = f"; seed {splitter.random_state}" if hasattr(splitter, "random_state") else ""
        yield f"Design{under}", f"{splitter!r}{seed}"
        yield f"Weighting{under}", setting.weighting or "every row weighted equally"
    yield "Options", ", ".join(f"{key}={record[key]!r}" for key in ("level", "refit", "method"))
    if (locator := first.locator) is not None:
        crs = "no crs" if locator.space.crs is None else locator.space.crs.to_string()
        yield "Coordinates", f"{', '.join(locator.names)}; {crs}"
    size = f"{counted(len(first.table), 'complete row')}, {counted(first.table.shape[1], 'column')}"
    yield "Data", f"{size}; checksum {_checksum(first.table)}"
    versions = {"spatreg": spatreg.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    yield "Versions", ", ".join(f"{name} {version}" for name, version in versions.items())


def _spelt_out(model: Any) -> str:
    """Write the call that makes a model, in full but for tables and graphs among its arguments."""
    if isinstance(model, pd.DataFrame | pd.Series | np.ndarray):
        return f"<{type(model).__name__} of {len(model):,}>"
    if not hasattr(model, "predict") or not hasattr(model, "get_params"):
        return " ".join(repr(model).split())
    arguments = (f"{name}={_spelt_out(v)}" for name, v in model.get_params(deep=False).items())
    return f"{type(model).__name__}({', '.join(arguments)})"


def _checksum(data: pd.DataFrame) -> str:
    """Return a fingerprint by which to tell whether another table is the same one."""
    digest = hashlib.sha256()
    for _, values in data.items():
        cells = values if values.dtype.kind in "fiubM" else pd.Series(map(str, values))
        digest.update(pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:12]
