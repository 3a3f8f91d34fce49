"""A forest inventory on the Moscow Mountain plots: compare models, map, and total by district.

Every third plot plays a stand that has lidar but no field visit, so each estimate can be set
beside the truth. The two clusters of plots serve as districts. The stands' areas are made up.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import spatreg as sr

XY = ("EASTING", "NORTHING")
LIDAR = "HTMEAN + HTSTD + CCMEAN + INTMEAN + ELEVMEAN"
FORMULA = f"Total_BA ~ {LIDAR} + district"


def load():
    forest = sr.datasets.load("moscow")
    forest["district"] = np.where(forest["EASTING"] < 540_000, "west", "east")
    forest["hectares"] = np.random.default_rng(0).uniform(2, 10, len(forest))
    stands = forest.iloc[::3]
    return forest.drop(stands.index), stands


def candidates():
    trees = RandomForestRegressor(30, min_samples_leaf=5, random_state=0)
    return {
        "linear": sr.OLS(FORMULA),
        "spatial": sr.SLM(FORMULA),
        "spatial, root": sr.SLM(FORMULA, response_transform="sqrt"),
        "k-NN, MSN": sr.KNN(FORMULA, distance="msn", k="auto"),
        "random forest": sr.Learner(trees, FORMULA, cv=3),
    }


def show(title, table):
    print(f"\n{title}\n{table.round(2).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("forest_inventory"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    plots, stands = load()

    cv = sr.KNNDM(5, target=stands)
    ranking = sr.compare(candidates(), plots, coords=XY, cv=cv, level=0.9)
    show("Cross-validation", ranking.table[["rmse", "rmse_diff_se", "bias", "coverage", "width"]])

    model = sr.SLM(FORMULA, coords=XY, response_transform="sqrt").fit(plots)
    model.predict_interval(stands, level=0.9).to_csv(out / "stands.csv", index_label="stand")
    model.plot_prediction(stands)
    plt.savefig(out / "basal_area.png", dpi=100)

    means = model.predict_total(stands, stat="mean", by="district", level=0.9)
    show("Mean basal area, m²/ha", means.assign(truth=stands.groupby("district").Total_BA.mean()))
    totals = model.predict_total(stands, "total", "hectares", "district", level=0.9, plot_area=0.04)
    show("Basal area of the stands, m²", totals)

    dense = stands.hectares.to_numpy() @ (model.sample(stands, 2000, random_state=0) > 40)
    area = pd.Series(np.quantile(dense, [0.5, 0.05, 0.95]), ["median", "lower", "upper"])
    area["truth"] = stands.hectares[stands.Total_BA > 40].sum()
    show("Hectares above 40 m²/ha", area)

    species = f"PSME_BA + THPL_BA + ABGR_BA ~ {LIDAR}"
    imputer = sr.KNN(species, k=1, distance="gnn").fit(plots)
    imputed = imputer.impute(stands, ["PSME_BA", "THPL_BA", "ABGR_BA"])
    imputed["donor"] = imputer.donors(stands)[1]
    imputed.to_csv(out / "species.csv", index_label="stand")
    show("Species from the most similar plot", imputed.head())
    print(f"\nWrote stands.csv, species.csv and basal_area.png to {out}")


if __name__ == "__main__":
    main()
