"""Design-based totals, against R's survey, all possible samples, and repeated sampling."""

from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import spatreg as sr

FOREST = sr.datasets.load("moscow")[["Total_BA", "HTMEAN", "CCMEAN", "EASTING", "NORTHING"]]
FOREST = FOREST.assign(
    stratum=np.where(FOREST.HTMEAN < 18, "short", "tall"),
    domain=np.where(FOREST.EASTING < 540000, "west", "east"),
)
FOREST.attrs.clear()  # pandas would copy them with every column that is read
UNITS, PLOTS, XY = FOREST.drop(columns="Total_BA"), FOREST[::3], ("EASTING", "NORTHING")
PLAIN, GREG = "Total_BA ~ 1", "Total_BA ~ HTMEAN + CCMEAN"
CROSSED = "Total_BA ~ domain * (HTMEAN + CCMEAN)"

# survey 4.1.1: svydesign(~1, strata=~stratum, fpc=~N); svytotal, or svyby(svytotal) for domains,
# after calibrate(linear) to the population's sums. GREG by domain is the domain's fitted values
# plus its expanded residuals, with the variance of g times the residual.
SURVEY = [
    (None, PLAIN, None, [6625.3225], [698.73147]),
    (None, GREG, None, [5829.6959], [323.99448]),
    (None, PLAIN, "domain", [4571.289, 2054.0335], [771.49666, 353.35545]),
    (None, CROSSED, "domain", [3336.8818, 2120.4834], [246.18654, 143.4914]),
    (None, GREG, "domain", [3663.5051, 2166.1907], [243.6555, 181.94638]),
    ("stratum", PLAIN, None, [6059.2679], [471.59935]),
    ("stratum", GREG, None, [5929.9073], [396.81863]),
    ("stratum", PLAIN, "domain", [3731.7981, 2327.4698], [496.01487, 346.9369]),
    ("stratum", CROSSED, "domain", [3637.8964, 2286.8661], [347.35759, 160.34313]),
    ("stratum", GREG, "domain", [3642.9533, 2286.9541], [358.73378, 170.49808]),
]


@pytest.mark.parametrize(("strata", "formula", "by", "estimate", "se"), SURVEY)
def test_r_s_survey(strata, formula, by, estimate, se):
    step = np.where(FOREST.stratum == "short", 4, 2) if strata else 3
    plots = FOREST[np.arange(len(FOREST)) % step == 0]
    result = sr.survey_total(formula, plots, UNITS, strata=strata, by=by)
    assert list(result) == ["estimate", "se", "lower", "upper"]
    assert list(result.index) == (["east", "west"] if by else ["total"])
    assert result.estimate.tolist() == pytest.approx(estimate, rel=1e-7)
    assert result.se.tolist() == pytest.approx(se, rel=1e-7)


@pytest.mark.parametrize(
    ("strata", "domain", "expected"),
    [
        (None, "east", [3840.055, 464.61863]),
        (None, "west", [1989.6409, 317.59392]),
        ("stratum", "east", [3619.427, 484.18132]),
        ("stratum", "west", [2310.4803, 319.03298]),
    ],
)
def test_svyby_after_one_calibration_is_greg_of_the_domain_s_part(strata, domain, expected):
    # survey 4.1.1: svyby(svytotal) after calibrate(linear) to the whole population's sums
    step = np.where(FOREST.stratum == "short", 4, 2) if strata else 3
    plots = FOREST[np.arange(len(FOREST)) % step == 0]
    plots = plots.assign(Total_BA=plots.Total_BA * (plots.domain == domain))
    result = sr.survey_total(GREG, plots, UNITS, strata=strata).iloc[0]
    assert [result.estimate, result.se] == pytest.approx(expected, rel=1e-7)


def test_limits_are_student_s_with_satterthwaite_s_degrees_of_freedom():
    groups, sizes = PLOTS.groupby("stratum").Total_BA, FOREST.stratum.value_counts()
    parts = sizes * (sizes - groups.size()) * groups.var() / groups.size()
    for strata, df in {
        None: len(PLOTS) - 1,
        "stratum": parts.sum() ** 2 / (parts**2 / (groups.size() - 1)).sum(),
    }.items():
        row = sr.survey_total(PLAIN, PLOTS, UNITS, strata=strata, level=0.9).iloc[0]
        assert [row.lower, row.upper] == pytest.approx(stats.t.interval(0.9, df, *row[:2]))


@pytest.mark.filterwarnings("ignore:The design-based lower limit")
def test_means_and_post_stratification():
    total = sr.survey_total(GREG, PLOTS, UNITS, by=["stratum", "domain"])
    mean = sr.survey_total(GREG, PLOTS, UNITS, by=["stratum", "domain"], stat="mean")
    pd.testing.assert_frame_equal(
        mean, total.div(UNITS.groupby(["stratum", "domain"]).size(), axis=0)
    )
    own = sr.survey_total("Total_BA ~ domain", PLOTS, UNITS, by="domain", stat="mean")
    assert np.allclose(own.estimate, PLOTS.groupby("domain").Total_BA.mean())


@pytest.mark.filterwarnings("ignore:The design-based lower limit")
def test_the_expansion_and_its_variance_are_unbiased_over_all_samples():
    units = FOREST[:7]
    samples = (units.iloc[list(rows)] for rows in combinations(range(7), 3))
    found = pd.concat(sr.survey_total(PLAIN, sample, units) for sample in samples)
    assert found.estimate.mean() == pytest.approx(units.Total_BA.sum())
    assert (found.se**2).mean() == pytest.approx(found.estimate.var(ddof=0))


@pytest.mark.filterwarnings("ignore:The design-based lower limit")
def test_a_model_that_memorises_its_plots_is_unbiased_over_all_samples():
    units, nearest = FOREST[:5], KNeighborsRegressor(1)
    samples = (units.iloc[list(rows)] for rows in combinations(range(5), 3))
    found = pd.concat(sr.survey_total(GREG, sample, units, model=nearest) for sample in samples)
    assert found.estimate.mean() == pytest.approx(units.Total_BA.sum())


MODELS = {
    "greg": None,
    "knn": sr.KNN(k=1),
    "kriging": sr.SLM(coords=XY, covariance=sr.cov.Exponential(range=2000), nugget=0),
    "forest": RandomForestRegressor(5, random_state=0),
    "search": GridSearchCV(sr.KNN(), {"k": [2, 5]}, cv=2),
    "calibrated": sr.Calibrated(sr.KNN(), cv=2),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_domains_add_up_and_row_order_does_not_matter(model):
    options = {"strata": "stratum", "model": model}
    whole = sr.survey_total(GREG, PLOTS, UNITS, **options).iloc[0]
    parts = sr.survey_total(GREG, PLOTS[::-1], UNITS[::-1], by="domain", **options)
    assert parts.estimate.sum() == pytest.approx(whole.estimate)
    assert whole.se > 250 and whole.lower < FOREST.Total_BA.sum() < whole.upper
    assert not hasattr(model, "n_features_in_") and getattr(model, "formula", None) is None


@pytest.mark.parametrize(("formula", "model"), [(PLAIN, None), (GREG, None), (GREG, sr.KNN())])
def test_a_census_has_no_error(formula, model):
    row = sr.survey_total(formula, FOREST, UNITS, model=model).iloc[0]
    assert row.tolist() == pytest.approx(FOREST.Total_BA.sum() * np.array([1, 0, 1, 1]))


def test_least_squares_as_a_model_is_greg_and_a_model_s_own_formula_counts():
    expected = sr.survey_total(GREG, PLOTS, UNITS)
    for formula, model in [(GREG, sr.OLS()), (PLAIN, sr.OLS(GREG)), (GREG, LinearRegression())]:
        pd.testing.assert_frame_equal(sr.survey_total(formula, PLOTS, UNITS, model=model), expected)
    expected = sr.survey_total(GREG, PLOTS, UNITS, model=sr.KNN())
    for model in (sr.KNN("~ HTMEAN + CCMEAN"), sr.KNN(GREG).fit(FOREST)):
        pd.testing.assert_frame_equal(sr.survey_total(PLAIN, PLOTS, UNITS, model=model), expected)


def test_a_population_in_another_system_and_in_chunks(monkeypatch):
    located = gpd.GeoDataFrame(FOREST, geometry=gpd.points_from_xy(*FOREST[list(XY)].T.values))
    located, model = located.set_crs(26911), sr.SLM(covariance=MODELS["kriging"].covariance)
    for options in ({}, {"model": model.set_params(nugget=100)}):
        expected = sr.survey_total(GREG, located[::3], located, by="domain", **options)
        with monkeypatch.context() as patch:
            patch.setattr("spatreg.estimators.survey.assisted._CHUNK_CELLS", 400)
            patch.setattr("spatreg.estimators.survey.total._CHUNK_CELLS", 1)
            found = sr.survey_total(
                GREG, located[::3], located.to_crs(4326), by="domain", **options
            )
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("model", "runs"), [(None, 200), (DecisionTreeRegressor(random_state=0), 60)], ids=str
)
def test_limits_cover_under_a_wrong_model_and_unequal_sampling(model, runs, monkeypatch):
    monkeypatch.setattr("spatreg.estimators.survey.assisted._FOLDS", 3)
    rng = np.random.default_rng(0)
    a, b = rng.uniform(size=(2, 2000))
    units = pd.DataFrame({"a": a, "b": b, "y": 10 * a**3 + rng.normal(0, 1 + a), "high": a > 0.7})
    found = pd.concat(
        sr.survey_total("y ~ a + b", plots, units, strata="high", level=0.9, model=model)
        for plots in (units.groupby("high").sample(40, random_state=rng) for _ in range(runs))
    )
    errors = found.estimate - units.y.sum()
    covered = ((found.lower < units.y.sum()) & (units.y.sum() < found.upper)).mean()
    assert abs(covered - 0.9) < 3 * np.sqrt(0.09 / runs)
    assert abs(errors.mean()) < 3 * errors.sem()
    assert abs(found.se.mean() / errors.std() - 1) < 3 / np.sqrt(2 * runs)


def test_offsets_units_and_repeated_predictors_do_not_matter():
    units = FOREST.assign(HTMEAN=1e7 + FOREST.HTMEAN, CCMEAN=1e-9 * FOREST.CCMEAN, one=3.3)
    found = sr.survey_total(f"{GREG} + I(2 * CCMEAN) + one", units[::3], units)
    pd.testing.assert_frame_equal(found, sr.survey_total(GREG, PLOTS, UNITS))


@pytest.mark.parametrize("columns", [list(FOREST), ["Total_BA", "plot"]])
def test_a_plot_that_is_listed_twice(columns):
    plots = PLOTS.assign(plot=[f"P{i}" for i in range(55)])[columns]
    with pytest.warns(sr.FitWarning, match="repeats an earlier plot in row 55"):
        sr.survey_total(PLAIN, pd.concat([plots, plots[4:5]], ignore_index=True), UNITS)


@pytest.mark.filterwarnings("ignore:The design-based lower limit")
def test_plots_that_agree_by_chance_are_not_copies():
    units = pd.DataFrame({"height": [0, 0, 0, 4, 5, 6, 7], "count": [0, 0, 1, 3, 3, 5, 6]})
    for plots in (units.iloc[[0, 1, 3, 5]], units[["count"]][2:6]):
        found = sr.survey_total("count ~ 1", plots, units[["height"]])
        assert found.estimate.item() == pytest.approx(7 * plots["count"].mean())


def test_a_raster_is_no_population():
    with pytest.raises(sr.InputError, match="no file or raster"):
        sr.survey_total(PLAIN, PLOTS, "lidar.tif")


def marked(rows):
    return FOREST.assign(part=np.where(FOREST.index.isin(rows), "odd", "usual"))


@pytest.mark.parametrize(("rows", "message"), [([1, 2], "no plot"), ([0, 1], "only one plot")])
def test_too_few_plots(rows, message):
    units = marked(rows)
    with pytest.raises(sr.InputError, match=f"{message} in the stratum 'odd'"):
        sr.survey_total(PLAIN, units[::3], units, strata="part")
    for formula in (PLAIN, GREG):
        with pytest.warns(sr.FitWarning, match=f"{message} in the domain 'odd'"):
            result = sr.survey_total(formula, units[::3], units, by="part")
        assert result.loc["odd"][1:].isna().all() and result.loc["usual"].notna().all()
        assert np.isnan(result.estimate["odd"]) == (formula == PLAIN and 0 not in rows)


def test_a_stratum_of_one_measured_unit_is_exact():
    units = marked([0])
    result = sr.survey_total(PLAIN, units[::3], units, strata="part", by="part")
    assert result.loc["odd"].tolist() == pytest.approx(units.Total_BA[0] * np.array([1, 0, 1, 1]))


def test_a_model_copes_with_a_level_that_a_fold_lacks():
    units = marked([0, 1])
    result = sr.survey_total(f"{GREG} + part", units[::3], units, model=sr.KNN()).iloc[0]
    assert result.lower < FOREST.Total_BA.sum() < result.upper


def test_incomplete_plots_are_dropped_with_a_warning():
    plots = PLOTS.assign(Total_BA=PLOTS.Total_BA.mask(PLOTS.index < 7))
    for model in (None, sr.KNN()):
        with pytest.warns(sr.FitWarning, match="Total_BA"):
            found = sr.survey_total(GREG, plots, UNITS, strata="stratum", model=model)
        expected = sr.survey_total(GREG, PLOTS[3:], UNITS, strata="stratum", model=model)
        pd.testing.assert_frame_equal(found, expected)


def test_expressions_as_the_response():
    with pytest.warns(sr.FitWarning, match="no back-transform"):
        sr.survey_total("log1p(Total_BA) ~ HTMEAN", PLOTS, UNITS)
    share = sr.survey_total("I(Total_BA > 30) ~ 1", PLOTS, UNITS, stat="mean")
    assert share.estimate["mean"] == pytest.approx((PLOTS.Total_BA > 30).mean())
    scaled = sr.survey_total("I(0.04 * Total_BA) ~ 1", PLOTS, UNITS)
    assert np.allclose(scaled, 0.04 * sr.survey_total(PLAIN, PLOTS, UNITS))


@pytest.mark.filterwarnings("ignore:The design-based lower limit")
def test_doubtful_standard_errors_warn():
    with pytest.warns(sr.FitWarning, match="3 coefficients for 8 plots"):
        sr.survey_total(GREG, PLOTS[:8], UNITS)
    with pytest.warns(sr.FitWarning, match="Every plot is zero"):
        sr.survey_total(GREG, PLOTS.assign(Total_BA=0.0), UNITS, model=sr.KNN())


GAP = UNITS.index == 4
BAD = {
    "sample has 165 rows and the population 55": (PLAIN, FOREST, PLOTS, {}),
    "sample has 0 rows": (PLAIN, PLOTS[:0], UNITS, {}),
    "1 usable plot": (PLAIN, PLOTS[:1], UNITS, {}),
    "one response": ("~ HTMEAN", PLOTS, UNITS, {}),
    "leaves no residual": (GREG, PLOTS[:3], UNITS, {}),
    "effect of 'CCMEAN'": (GREG, PLOTS.assign(CCMEAN=50.1), UNITS, {}),
    "level 'odd'": (f"{GREG} + part", marked([1])[::3], marked([1]), {}),
    "population has no column 'CCMEAN'": (GREG, PLOTS, UNITS.drop(columns="CCMEAN"), {}),
    "row 4 of the population": (GREG, PLOTS, UNITS.assign(HTMEAN=UNITS.HTMEAN.mask(GAP)), {}),
    "'domain' is missing": (
        PLAIN,
        PLOTS,
        UNITS.assign(domain=UNITS.domain.mask(GAP)),
        {"by": "domain"},
    ),
    "population has no such column": (PLAIN, marked([])[::3], UNITS, {"strata": "part"}),
    "strata: the sample has 'odd'": (PLAIN, marked([0])[::3], marked([]), {"strata": "part"}),
    "by: the sample has 'odd'": (PLAIN, marked([0])[::3], marked([]), {"by": "part"}),
    "more plots than": (PLAIN, marked([0, 3])[::3], marked([0]), {"strata": "part"}),
    "must name a column": (PLAIN, PLOTS, UNITS, {"by": UNITS.domain}),
    "needs predictors": (PLAIN, PLOTS, UNITS, {"model": DecisionTreeRegressor()}),
    "classifier": (GREG, PLOTS, UNITS, {"model": LogisticRegression()}),
    "same response": (GREG, PLOTS, UNITS, {"model": sr.KNN("log1p(Total_BA) ~ HTMEAN")}),
    "stat=": (PLAIN, PLOTS, UNITS, {"stat": "median"}),
    "level": (PLAIN, PLOTS, UNITS, {"level": 95}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    *arguments, options = BAD[message]
    with pytest.raises(sr.InputError, match=message):
        sr.survey_total(*arguments, **options)


def test_a_lower_limit_below_zero_warns_unless_a_plot_is_negative():
    units = pd.DataFrame({"volume": [0.0, 1, 2, 90] * 10})
    with pytest.warns(sr.FitWarning, match="lower limit is below zero"):
        found = sr.survey_total("volume ~ 1", units[:4], units).iloc[0]
    assert found.lower == pytest.approx(2 * found.estimate - found.upper)
    assert sr.survey_total("volume ~ 1", units[:4] - 1, units).lower.item() < 0
