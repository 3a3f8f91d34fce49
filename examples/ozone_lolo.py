"""Score predictions of daily ozone at a place with no station.

Random folds keep a station's other days in training, so they score the filling of gaps. Leaving
out whole stations scores interpolation, and a dead zone scores prediction far from any station.
"""

import argparse

import spatreg as sr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=14, help="how many of the 89 days to use")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    ozone = sr.datasets.load("ozone")
    ozone = ozone[ozone.date.rank(method="dense") <= arguments.days]
    covariance = sr.cov.Exponential() * sr.cov.Exponential(on="date")
    models = {
        "mean of the day": sr.OLS("ozone ~ C(day)"),
        "space-time kriging": sr.SLM("ozone ~ 1", covariance=covariance),
    }
    designs = {
        "a missing day": "random",
        "a new site": "lolo",
        "a site 100 km from any station": sr.DeadZone("lolo", 100),
    }
    comparison = sr.compare(
        models,
        ozone.assign(day=ozone.date.dt.day_of_year),
        cv=designs,
        coords=("lon", "lat"),
        crs="EPSG:4326",
        level=0.9,
        refit=False,
        n_jobs=arguments.jobs,
    )
    print(f"{len(ozone):,} readings at {ozone.station.nunique()} stations")
    print(comparison.table[["rmse", "r2", "coverage"]].round(2).to_string())


if __name__ == "__main__":
    main()
