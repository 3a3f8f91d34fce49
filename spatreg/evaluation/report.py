"""A comparison as one page, for a reader who was not there when it was run."""

import hashlib
import platform
import warnings
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from importlib import metadata
from typing import NamedTuple

import numpy as np
import pandas as pd

import spatreg
from spatreg import plots
from spatreg._types import Indices, Mask
from spatreg.errors import FitWarning, InputError, counted, listing
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.markup import Markup, document, figure, table, tag
from spatreg.evaluation.plain_words import with_cure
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
    "brier": "Brier",
    "log_loss": "Log loss",
    "auc": "AUC",
    "moran_i": "Moran's I",
}
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic", "matplotlib")
_MOST_LISTED = 200


class Arguments(NamedTuple):
    """Those of `compare` that a report lists."""

    models: Mapping[Hashable, object]
    level: float
    refit: bool
    method: str


def page(
    rankings: Mapping[Hashable, Ranking], arguments: Arguments, raised: list[str], title: str | None
) -> str:
    """Return the report on the rankings under each CV scheme."""
    schemes = {scheme: ranking.folds for scheme, ranking in rankings.items()}
    body: list[Markup] = []
    for scheme, ranking in rankings.items():
        under = "" if scheme is None else f": {scheme}"
        body += [tag("h2", f"Ranking{under}"), *_ranking(ranking, arguments.level)]
        body += [tag("h2", f"Folds{under}"), *_folds(ranking.folds)]
        body += [tag("h2", f"Held-out predictions{under}"), *_predictions(ranking)]
    body += [tag("h2", "Dropped rows and warnings"), *_caveats(schemes, raised)]
    body += [
        tag("h2", "Settings and versions"),
        table(_settings(schemes, arguments), kind="settings"),
    ]
    return document(title or f"Models of {next(iter(schemes.values())).response} compared", body)


def _ranking(ranking: Ranking, level: float) -> Iterator[Markup]:
    standing = dict.fromkeys(ranking.results, "worse") | {ranking.best: "best"}
    standing |= dict.fromkeys(ranking.within_noise, "within noise")
    rows = [
        [name, standing.get(name, "failed"), *("–" if np.isnan(s) else brief(s) for s in scores)]
        for name, scores in ranking.table[ranking.shown].iterrows()
    ]
    yield tag("p", ranking.verdict(), class_="verdict")
    yield from (tag("p", caution) for caution in ranking.cautions())
    yield tag("p", f"{ranking.folds.describe()}. {ranking.fitting()}.")
    yield table(rows, ["Model", "Standing", *(_HEADINGS[s] for s in ranking.shown)], "numbers")
    yield tag(
        "p",
        "All scores are of held-out rows: each group of rows, or fold, was predicted from the "
        "others. RMSE, the root mean squared error, is the size of a typical error. A model that "
        f"is behind the best by less than {ranking.multiple:.2g} standard errors (se) is within "
        "noise; that multiple allows for the number of models. MAE is the mean absolute error, "
        "bias is predicted minus observed, and R² is the share of the variation that is predicted. "
        + "Moran's I is near 0 if the errors hold no spatial pattern. "
        * ("moran_i" in ranking.shown)
        + _meanings(ranking.shown, level),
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
    if "coverage" in ranking.shown and (curves := ranking.calibration()):
        caption = "Interval calibration: below the diagonal, intervals are too narrow."
        figures.append(figure(partial(plots.calibration, LEVELS, curves), caption))
    yield tag("div", *figures, class_="row")


def _meanings(shown: list[str], level: float) -> str:
    if "brier" in shown:
        return (
            "Brier's score is the mean squared error of the predicted chances, and the log loss "
            "punishes a confident mistake harder; less is better. AUC is the chance that a "
            "presence has a higher prediction than an absence; 0.5 is guessing."
        )
    of_counts = (
        " The log loss is minus the logarithm of the chance that a model gave to the observed "
        "count; less is better. Limits that are whole numbers cover more than their level."
    )
    return (
        f"Coverage is the share of rows inside their {100 * level:g}% intervals, and width is the "
        "mean width of those. The continuous ranked probability score (CRPS) judges a prediction "
        f"together with its uncertainty; less is better.{of_counts * ('log_loss' in shown)}"
    )


def _folds(folds: CVFolds) -> Iterator[Markup]:
    yield from (tag("p", note) for note in folds.notes)
    if folds.locator is None or folds.coordinates is None:
        yield tag("p", "No coordinates were given, so there are no maps and no distance match.")
        return
    labels = np.full(len(folds.table), -1)
    rows, first = np.unique(folds.rows, return_index=True)
    labels[rows] = folds.folds[first]
    draw = partial(plots.plot_folds, folds.coordinates, labels, names=folds.locator.names)
    caption = "Each row in the colour of the first fold that tests it."
    yield tag("div", figure(draw, caption), _distance_match(folds), class_="row")


def _distance_match(folds: CVFolds) -> Markup:
    context = folds.context
    if context.target is None:
        return tag("p", "No target was given, so there is no distance match of folds and map.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The comparison has issued them.
            match = distance_match(
                folds.splitter, folds.table, **vars(context), groups=folds.groups
            )
    except InputError as error:
        return tag("p", f"There is no distance match: {error}")
    return figure(match.plot, "Distance match: folds to the left of the target are too optimistic.")


def _predictions(ranking: Ranking) -> Iterator[Markup]:
    folds, results = ranking.folds, ranking.results
    if results and folds.locator is not None:
        yield tag("p", f"The response itself has {_moran(results[ranking.best], 'observed')}.")
    reach = max((np.abs(result.residuals).max() for result in results.values()), default=0) or 1.0
    for name, result in results.items():
        grouped = ", in ten groups of rows with like predictions" * result.of_presence
        figures = [figure(result.plot, f"Observed against predicted{grouped}.")]
        if folds.locator is not None:
            xy, caption = folds.located("A map")[1], _moran(result, "residuals")
            for where, rows in _fields(result):
                draw = partial(
                    plots.value_map,
                    xy[rows],
                    result.residuals[rows],
                    label="observed − predicted",
                    names=folds.locator.names,
                    diverging=True,
                    limits=(-reach, reach),
                )
                figures.append(figure(draw, f"{where}The residuals have {caption}."))
        yield tag("h3", name)
        yield tag("div", *figures, class_="row")


def _fields(result: CrossValidation) -> list[tuple[str, Mask | slice]]:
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
        return f"Moran's I {brief(score)} (no p-value: {test.note.partition('. For a test')[0]})"
    p = test.p
    return f"Moran's I {brief(score)} ({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})"


def _caveats(schemes: Mapping[Hashable, CVFolds], raised: list[str]) -> Iterator[Markup]:
    first = next(iter(schemes.values()))
    if len(first.dropped):
        yield tag("p", f"Dropped for a missing value: {_rows(first, first.dropped)}.")
    else:
        yield tag("p", "No row was dropped for a missing value.")
    for scheme, folds in schemes.items():
        if len(folds.unseen):
            under = "" if scheme is None else f" under {scheme}"
            rows = _rows(folds, folds.unseen)
            yield tag("p", f"Not scored{under}, as the training rows lacked their level: {rows}.")
    yield (
        tag("ul", *(tag("li", with_cure(t)) for t in raised))
        if raised
        else tag("p", "No warnings.")
    )


def _rows(folds: CVFolds, positions: Indices) -> str:
    labels = listing(folds.labels[positions], _MOST_LISTED)
    return f"{counted(len(positions), 'row')}, labelled {labels}"


def _settings(
    schemes: Mapping[Hashable, CVFolds], arguments: Arguments
) -> Iterator[tuple[str, str]]:
    first = next(iter(schemes.values()))
    for name, model in arguments.models.items():
        yield f"Model {name}", _spelt_out(model)
    for scheme, folds in schemes.items():
        under, splitter = "" if scheme is None else f" {scheme}", folds.splitter
        seed = f"; seed {splitter.random_state}" if hasattr(splitter, "random_state") else ""
        yield f"Folds{under}", f"{splitter!r}{seed}"
        yield f"Weighting{under}", folds.weighting or "every row weighted equally"
    yield (
        "Options",
        f"level={arguments.level!r}, refit={arguments.refit!r}, method={arguments.method!r}",
    )
    if (locator := first.locator) is not None:
        crs = "no crs" if locator.space.crs is None else locator.space.crs.to_string()
        yield "Coordinates", f"{', '.join(locator.names)}; {crs}"
    size = f"{counted(len(first.table), 'complete row')}, {counted(first.table.shape[1], 'column')}"
    yield "Data", f"{size}; checksum {checksum(first.table)}"
    yield "Versions", versions()


def versions() -> str:
    """List the versions of what made a report."""
    found = {"spatreg": spatreg.__version__, "Python": platform.python_version()}
    found |= {name: metadata.version(name) for name in _PACKAGES}
    return ", ".join(f"{name} {version}" for name, version in found.items())


def _spelt_out(model: object) -> str:
    """Write the call that makes a model, in full but for tables and graphs among its arguments."""
    if isinstance(model, pd.DataFrame | pd.Series | np.ndarray):
        return f"<{type(model).__name__} of {len(model):,}>"
    if not hasattr(model, "predict") or not hasattr(model, "get_params"):
        return " ".join(repr(model).split())
    arguments = (f"{name}={_spelt_out(v)}" for name, v in model.get_params(deep=False).items())
    return f"{type(model).__name__}({', '.join(arguments)})"


def checksum(data: pd.DataFrame) -> str:
    """Return a fingerprint by which to tell whether another table is the same one."""
    digest = hashlib.sha256()
    for _, values in data.items():
        cells = values if values.dtype.kind in "fiubM" else pd.Series(map(str, values))
        digest.update(pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:12]
