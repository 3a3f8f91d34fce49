"""``spatreg trial`` gives the library's numbers for the model that its columns imply."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.cov import AR1, Known


@pytest.fixture
def series(run):
    rng, parts = np.random.default_rng(0), []
    genetic = rng.normal(0, 2, 12)
    for number, site in enumerate(["north", "<b>south", "$west$"]):
        gen = np.concatenate([rng.permutation(12) for _ in range(3)])
        row, col = np.divmod(np.arange(36), 6)
        y = 20 + 3 * number + (genetic + rng.normal(size=12))[gen] + 2 * np.sin(row + col / 2)
        columns = {"Location": site, "Rep": row // 2, "Row": row, "Column": col, "Entry": gen + 1}
        parts.append(pd.DataFrame(columns | {"Grain yield": y + rng.normal(size=36)}))
    pd.concat(parts).to_csv("series.csv", index=False)
    return pd.read_csv("series.csv").set_axis(["site", "rep", "row", "col", "gen", "y"], axis=1)


def test_a_series_goes_to_means_and_a_page_in_one_call(run, series):
    result = run("trial series.csv --field shared --control 2 --out means.csv --report report.html")
    assert "genotype 'Entry', site 'Location'" in result.stderr and "LSD at 5%" in result.stdout
    formula = "y ~ site + C(gen) + (1|site:rep) + (1|gen:site)"
    model = sr.GLS(formula, covariance=AR1("col") * AR1("row"), by="site").fit(series)
    ours, expected = pd.read_csv("means.csv", index_col=0), model.means("gen", letters=True)
    assert ours["estimate"].is_monotonic_decreasing and (ours["plots"] == 9).all()
    assert_allclose(ours.sort_index()[["estimate", "se"]], expected[["estimate", "se"]], 1e-3)
    assert ours.sort_index()["group"].tolist() == expected["group"].tolist()
    against = model.contrasts("gen", 2, "dunnett")
    assert_allclose(ours.sort_index()["p"].drop(2), against["p"], atol=1e-3)

    page = Path("report.html").read_text("utf-8")
    assert "&lt;b&gt;south" in page and "<b>south" not in page and "Field maps" in page
    assert all(link.startswith("data:") for link in re.findall('(?:src|href)="([^"]*)', page))


def test_kinship_adds_genotypes_without_plots(run, series):
    markers = np.random.default_rng(1).normal(size=(14, 30))
    kinship = pd.DataFrame(markers @ markers.T / 30, *[range(1, 15)] * 2)
    kinship.to_csv("kinship.csv")
    found = run.json("trial series.csv --field none --kinship kinship.csv --out-by-site cells.csv")
    formula, terms = "y ~ site + (1|site:rep) + (1|gen:site)", {"kin": Known(kinship, "gen")}
    model = sr.GLS(formula, covariance=None, random=terms).fit(series)
    means = pd.DataFrame(found["means"]).astype({"Entry": int}).set_index("Entry").sort_index()
    assert_allclose(means["estimate"], model.means("gen")["estimate"], 1e-4)
    assert means["plots"].tolist() == [9] * 12 + [0, 0] and len(pd.read_csv("cells.csv")) == 42
    assert found["heritability"] == pytest.approx(model.heritability("gen"), 1e-3)


def test_a_split_plot_tests_its_whole_plots_against_their_own_error(run):
    cells = itertools.product(range(4), [0, 50, 100], "AB")
    plots, rng = pd.DataFrame(cells, columns=["block", "n", "variety"]), np.random.default_rng(0)
    errors = rng.normal(0, 9, 4).repeat(6) + rng.normal(0, 3, 12).repeat(2) + rng.normal(size=24)
    plots.assign(y=50 + errors).to_csv("split.csv", index=False)
    tests = pd.DataFrame(run.json("trial split.csv -y y --treatment n --whole-plot n")["anova"])
    assert_allclose(tests["df_resid"], [6, 9, 9], 1e-3)


def test_rows_that_are_numbered_within_a_replicate_give_no_field(run, series):
    series.assign(row=series["row"] % 2).to_csv("again.csv", index=False)
    assert "No spatial pattern is fitted, since line 14" in run("trial again.csv -y y").stderr
    assert "use --field none" in run.error("trial again.csv -y y --row row")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("soil.csv", "Name the response with --response"),
        ("trial.csv --genotype varity", "Did you mean 'variety'"),
        ("trial.csv --control arapaho", "Did you mean 'ARAPAHOE'"),
        ("trial.csv --gxe fa1", "needs several sites"),
        ("trial.csv --whole-plot variety", "needs a --treatment"),
        ("trial.csv --rep block --block block", "named by two options"),
        ("trial.csv --kinship soil.csv", "needs a square table"),
        ("trial.csv --report trial.csv", "never replaced"),
    ],
)
def test_mistakes_are_named_before_the_fit(run, line, message):
    assert message in run.error(f"trial {line}")


def test_a_site_without_replicates_keeps_its_plots(run, series):
    checked = series["gen"].astype(str).replace("12", "CHECK")
    gappy = series.assign(gen=checked, rep=series["rep"].where(series["site"] != "north"))
    gappy.to_csv("gappy.csv", index=False)
    result = run("trial gappy.csv -y y --field none")
    assert "108 plots of 12 genotypes at 3 sites" in result.stdout
    assert "'rep' is empty at 'north'" in result.stderr and "Warning" not in result.stderr


def test_advice_on_a_table_of_means_names_an_option_of_this_command(run, series):
    series.groupby(["site", "gen"])["y"].mean().to_csv("cells.csv")
    said = run("trial cells.csv -y y --gxe diagonal").stderr
    assert "Leave out --gxe" in said and "--nugget" not in said


def test_a_workbook_as_staff_keep_it_gives_the_means_of_the_clean_table(run, series):
    headings = ["Rep No.", "Variety Code", "Yield (t/ha)"]
    with pd.ExcelWriter("kept.xlsx") as book:
        for number, (_, site) in enumerate(series.groupby("site")):
            once = site.assign(rep=site["rep"].mask(site["rep"].duplicated()))
            once[["rep", "gen", "y"]].to_excel(book, sheet_name=f"S{number}", header=headings)
    clean = pd.DataFrame(run.json("trial series.csv --field none")["means"])
    result = run("trial kept.xlsx --sheet all --out kept.csv")
    assert "'Rep No.' is written only where it changes, so 99 plots" in result.stderr
    columns = ["plots", "estimate", "se"]
    assert_allclose(pd.read_csv("kept.csv")[columns], clean[columns], 1e-4)


def test_sites_that_are_written_once_keep_their_plots(run, series):
    series.assign(site=series["site"].mask(series["site"].duplicated())).to_csv("once.csv")
    assert "108 plots of 12 genotypes at 3 sites" in run("trial once.csv -y y --field none").stdout


def test_slips_of_typing_are_warned_of_and_head_the_page(run, series):
    names = "Var " + series["gen"].astype(str)
    slipped = series.assign(gen=names.mask((names == "Var 3") & (series.index < 36), "VAR-03"))
    slipped.loc[40, "y"] *= 10
    slipped.to_csv("slipped.csv", index=False)
    result = run("trial slipped.csv -y y --field none --report report.html")
    assert result.stderr.count("'VAR-03' and 'Var 3'") == 1
    assert re.search("Line 42 has .* decimal point", result.stderr)
    assert re.search(f"\n +42 .*<b>south +0 +{names[40]}\n", result.stdout)
    page = Path("report.html").read_text("utf-8")
    assert page.index("decimal point") < page.index("Adjusted means")


def test_sites_under_an_unusual_heading_are_not_pooled_in_silence(run, series):
    series[["site", "rep", "gen", "y"]].rename(columns={"site": "Farm"}).to_csv("farms.csv")
    assert "name that column with --site" in run("trial farms.csv -y y").stderr


def test_the_cv_is_that_of_the_analyses_of_variance(run, series):
    gappy = series.drop(index=[3, 50, 51])
    gappy.to_csv("gappy.csv", index=False)
    fits = [sr.OLS("y ~ C(rep) + C(gen)").fit(site) for _, site in gappy.groupby("site")]
    error = sum((fit.residuals() ** 2).sum() for fit in fits) / (105 - 3 * 14)
    printed = run("trial gappy.csv -y y --field shared").stdout
    assert f"CV: {100 * np.sqrt(error) / gappy['y'].mean():.1f}%" in printed


def test_unequal_errors_are_pointed_out_and_can_be_fitted(run, series):
    noise = np.random.default_rng(2).normal(0, 8, 108) * (series["site"] == "north")
    noisy = series.assign(y=series["y"] + noise)[["site", "rep", "gen", "y"]]
    noisy.to_csv("noisy.csv", index=False)
    assert "as large at 'north'" in run("trial noisy.csv -y y").stderr
    means = pd.DataFrame(run.json("trial noisy.csv -y y --site-errors")["means"])
    formula, own = "y ~ site + C(gen) + (1|site:rep) + (1|gen:site)", sr.variance.ByLevel("site")
    expected = sr.GLS(formula, covariance=None, variance=own).fit(noisy).means("gen")
    assert_allclose(means["estimate"], np.sort(expected["estimate"])[::-1], 1e-3)


def test_a_slope_that_hides_the_level_gives_relative_means(run, series):
    north = series[:36].assign(y=lambda d: d["gen"] / 4 + 3 * (d["row"] + d["col"]) + d["y"] / 20)
    north.drop(columns="rep").to_csv("slope.csv", index=False)
    result = run("trial slope.csv -y y --out means.csv")
    assert result.stderr.count("ran toward 1") == 1 and "relative_means" not in result.stderr
    means = pd.read_csv("means.csv")
    assert_allclose(means["relative"], means["estimate"] - means["estimate"].mean(), atol=1e-8)
    assert (means["relative_se"] < means["se"] / 5).all()


def sheets(name, tables):
    with pd.ExcelWriter(name) as book:
        for title, table in tables.items():
            table.to_excel(book, sheet_name=title, index=False)


def test_sheets_that_share_a_county_are_not_pooled_on_a_guess(run, series):
    parts = [site[["rep", "gen", "y"]] for _, site in series.groupby("site")]
    summary = series.groupby("gen", as_index=False)["y"].mean()
    tables = {f"S{i}": part.assign(County="AAB"[i]) for i, part in enumerate(parts)}
    sheets("county.xlsx", tables | {"Summary": summary.assign(County="A")})
    with pytest.raises(sr.InputError, match="--site 'County:sheet'"):
        run("trial county.xlsx --sheet all -y y")
    means = run.csv("trial county.xlsx --sheet all -y y --site County:sheet")
    assert_allclose(means["se"], run.csv("trial series.csv --field none")["se"], 1e-4)


def test_a_site_is_not_filled_down_into_the_next_sheet(run, series):
    once = series[["site", "rep", "gen", "y"]].assign(
        site=lambda d: d.site.mask(d.site.duplicated())
    )
    sheets("once.xlsx", {"a": once[:36], "b": once[36:72].assign(site=None), "c": once[72:]})
    result = run("trial once.xlsx --sheet all -y y")
    assert "72 plots of 12 genotypes at 2 sites" in result.stdout and "Dropped 36" in result.stderr


def test_rival_columns_are_not_chosen_between_in_silence(run, series):
    plots = series[["site", "rep", "gen"]].set_axis(["Site:", "Rep", "Variety name"], axis=1)
    plots = plots.assign(**{"Yield (% of check)": series["y"] * 5, "Yield t/ha DM": series["y"]})
    plots.assign(Entry=(series["gen"] + series.index // 36) % 12).to_csv("a.csv", index=False)
    with pytest.raises(sr.InputError, match="could be 'Entry', 'Variety name'"):
        run("trial a.csv")
    plots.assign(Entry=series["gen"] + 100).to_csv("b.csv", index=False)
    result = run("trial b.csv")
    assert "and not 'Yield t/ha DM'" in result.stderr and "at 3 sites" in result.stdout


def test_full_sheets_and_the_fuller_column_are_kept(run, series):
    plots = series[["rep", "y"]].assign(Entry=series["gen"].mask(series["gen"] > 10))
    plots["Variety"] = "V" + series["gen"].astype(str)
    parts = {"Results A": plots[:36].assign(notes="dry"), "Results B": plots[36:72]}
    sheets("results.xlsx", parts)
    assert "72 plots of 12 genotypes at 2" in run("trial results.xlsx --sheet all -y y").stdout
