"""Analyse the Nebraska wheat trial, from the field map to ranked varieties."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import spatreg as sr
from spatreg.cov import AR1

FORMULA, PLOT = "yield ~ variety", ("col", "row")


def ranking(wheat, model, random):
    """Put each variety's adjusted mean beside its plain mean and its BLUP."""
    table = model.means("variety")[["estimate", "se"]].rename(columns={"estimate": "adjusted"})
    table["blup"] = random.intercept_ + random.random_effects("variety")["estimate"]
    table["plain"] = wheat.groupby("variety")["yield"].mean()
    table["plain rank"] = table["plain"].rank(ascending=False, method="min").astype(int)
    return table.sort_values("adjusted", ascending=False)


def plot_ranking(table):
    _, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
    ax.axline((25, 25), slope=1, color="0.8", zorder=0)
    ax.scatter(table["plain"], table["adjusted"], s=14)
    for name in table.index[[0, 1, -1]]:
        spot = table.loc[name, ["plain", "adjusted"]]
        ax.annotate(name, spot, (5, -3), textcoords="offset points", fontsize=8)
    ax.set(xlabel="plain mean yield", ylabel="mean adjusted for the field")
    return ax


def main(out):
    wheat, grid = sr.datasets.load("wheat2"), AR1("col") * AR1("row")
    models = {
        "independent": sr.OLS(FORMULA),
        "random blocks": sr.GLS(FORMULA, covariance=None, random="block"),
        "Gaussian": sr.GLS(FORMULA, coords=("x", "y"), covariance="gaussian"),
        "AR1 × AR1": sr.GLS(FORMULA, coords=PLOT, covariance=grid),
        "AR1 × AR1, blocks": sr.GLS(FORMULA, coords=PLOT, covariance=grid, random="block"),
    }
    aic = sr.aic_table({name: model.fit(wheat) for name, model in models.items()})
    aic["p of variety"] = [models[name].anova().loc["variety", "p"] for name in aic.index]
    best = models[aic.index[0]]
    print(aic.round(3), end="\n\n")
    print(f"Whitened residuals of the {aic.index[0]} model: {best.moran('whitened')}")
    print(sr.edge_effect(best.residuals(), wheat, PLOT), end="\n\n")

    random = sr.GLS("yield ~ 1", coords=best.coords, covariance=best.covariance, random="variety")
    table = ranking(wheat, best, random.fit(wheat))
    print(table.head(10).round(2), end="\n\n")
    # The winner was picked from the data, so the adjustment must guard all pairs.
    against = best.contrasts("variety", control=table.index[0], adjust="tukey")
    print(f"{(against['p'] < 0.05).sum()} of {len(against)} varieties are clearly below the best.")
    print(f"Heritability: {random.heritability():.2f}")

    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / "wheat_varieties.csv")
    best.plot_field()[0].figure.savefig(out / "wheat_field.png", dpi=90)
    plot_ranking(table).figure.savefig(out / "wheat_ranking.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the table and plots")
    main(parser.parse_args().out)
