"""Draw the pictures of the manual's concept pages, tutorials and gallery.

To renew them: python examples/manual_pictures.py --out docs/img
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spatreg as sr
from spatreg.cov import AR1, Gaussian, Spherical

XY = ("x", "y")
FIELD, NUGGET = Gaussian(1.0, 60), 0.1


def panels(count, width, height, **options):
    size = (width, height)
    return plt.subplots(1, count, figsize=size, layout="constrained", **options)[1]


def transect():
    """Return a kilometre of made-up ground, with the three parts of its response."""
    line = pd.DataFrame({"x": np.linspace(0, 1000, 201)})
    line["trend"] = 0.003 * line.x - 1.5
    line["field"] = sr.simulate.gaussian_field(line, FIELD, coords=["x"])
    line["noise"] = np.random.default_rng(1).normal(0, NUGGET**0.5, len(line))
    return line.assign(response=line.trend + line.field + line.noise)


def parts():
    line = transect()
    titles = {
        "trend": "trend",
        "field": "+ spatial pattern",
        "noise": "+ noise",
        "response": "= response",
    }
    _, axes = plt.subplots(2, 2, figsize=(6, 4), layout="constrained", sharex=True, sharey=True)
    for ax, (name, title) in zip(axes.flat, titles.items(), strict=True):
        ax.plot(line.x, line[name], "-" if name in ("trend", "field") else ".", markersize=3)
        ax.set(title=title, xlabel="position (m)")
        ax.label_outer()


def variogram():
    soil = sr.datasets.load("meuse")
    model = sr.Kriging("log(zinc) ~ 1", coords=XY, covariance=Spherical(), cutoff=1500).fit(soil)
    ax, reach = panels(1, 6.5, 3.2), model.covariance_.practical_range
    model.variogram_.plot(ax=ax)
    nugget, sill = model.nugget_, model.nugget_ + model.covariance_.psill
    for low, high, name in (0, nugget, "nugget"), (nugget, sill, "partial sill"):
        ax.annotate(
            "", (1150, low), (1150, high), arrowprops={"arrowstyle": "|-|,widthA=.3,widthB=.3"}
        )
        ax.text(1175, (low + high) / 2, name, va="center")
    ax.vlines(reach, 0, sill, "gray", ":")
    ax.text(reach - 15, 0.2, "practical range", ha="right")
    ax.set(title="Log zinc by the Meuse", xlabel="distance between two plots (m)")


def kriging():
    line, ax = transect(), panels(1, 7.5, 2.8)
    plots = line[~line.x.between(420, 700)][::6]
    model = sr.SLM("response ~ x", coords=["x"], covariance=FIELD, nugget=NUGGET).fit(plots)
    result = model.predict_interval(line, level=0.9)
    ax.plot(plots.x, plots.response, "k.", label="plots", zorder=3)
    ax.plot(line.x, result.prediction, label="prediction")
    ax.fill_between(line.x, result.lower, result.upper, alpha=0.2, label="90% interval")
    ax.plot(line.x, model.predict_trend(line), "--", color="gray", label="trend")
    ax.set(xlabel="position (m)", ylabel="response")
    ax.figure.legend(loc="outside right center", frameon=False)


def held_out():
    plots, cells = sr.read_table(practice / "seedlings.csv"), sr.read_table(practice / "cells.csv")
    folds = {
        "A random fold": sr.RandomKFold(5),
        "A kNNDM fold": sr.KNNDM(5, target=cells, coords=XY),
    }
    for ax, (title, cv) in zip(panels(2, 7, 3), folds.items(), strict=True):
        train, test = (plots.iloc[rows] for rows in next(iter(cv.split(plots))))
        ax.plot(train.x, train.y, ".", color="gray", label="used for the fit")
        ax.plot(test.x, test.y, "x", color="C3", label="held out")
        ax.set(title=title, aspect=1, xlim=(0, 1000), ylim=(0, 1000), xticks=[], yticks=[])
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)


def residuals():
    sr.OLS("zinc ~ sqrt(dist)", coords=XY).fit(sr.datasets.load("meuse")).plot_residuals()


def sites():
    formula = "yield ~ site + variety + (1|site:rep) + (1|variety:site)"
    plots = sr.read_table(practice / "series.xlsx").dropna()
    sr.GLS(formula, covariance=AR1("col") * AR1("row"), by="site", separate=True).fit(
        plots
    ).plot_sites()


def save(name):
    path = options.out / f"{name}.png"
    plt.savefig(path, dpi=90)
    plt.close()
    print(f"{path}: {path.stat().st_size / 1000:.1f} kB")


def gallery():
    """Run the gallery's own scripts, so that each picture is the one that its script draws."""
    page, names = (Path(__file__).parent.parent / "docs/gallery.md").read_text("utf-8"), {}
    for code, picture in re.findall(r"(?s)```python\n(.*?)```\s*(?:!.*?img/(.*?)\.png)?", page):
        with contextlib.chdir(practice):
            exec(code, names)
        if picture:
            save(picture)


if __name__ == "__main__":
    pictures = [parts, variogram, kriging, held_out, residuals, sites, gallery]
    named = {draw.__name__.replace("_", "-"): draw for draw in pictures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
    parser.add_argument("--only", nargs="+", choices=named, default=named)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        practice = Path(folder)
        for topic in "trial", "seedlings":
            sr.simulate.practice_files(topic, practice)
        for name in options.only:
            named[name]()
            if plt.get_fignums():
                save(name)
