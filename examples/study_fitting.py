"""Whether REML finds the highest peak on clustered samples, and how often sound fits warn.

The peak is checked against a dense grid over the range and the nugget, from plain linear algebra.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import spatreg as sr

XY = ["x", "y"]


def clustered_sample(seed, clusters, size):
    """Draw tight clusters in a field with one long range and one short one."""
    rng = np.random.default_rng(seed)
    sites = rng.random((clusters, 2)).repeat(size, 0) + rng.normal(0, 0.005, (clusters * size, 2))
    h, a = cdist(sites, sites), rng.normal(size=len(sites))
    root = np.linalg.cholesky(np.exp(-h / 0.3) + np.exp(-h / 0.005))
    return pd.DataFrame(sites, columns=XY).assign(a=a, z=root @ rng.normal(size=len(sites)))


def best_of_grid(data):
    """Return the highest REML log-likelihood over 60 ranges and 121 ratios of nugget to psill."""
    x = np.c_[np.ones(len(data)), data.a]
    k, h = null_space(x.T), cdist(data[XY], data[XY])
    y, best, m = k.T @ data.z, -np.inf, k.shape[1]
    for reach in np.geomspace(1e-5, 100, 60):
        values, vectors = np.linalg.eigh(k.T @ np.exp(-h / reach) @ k)
        spectra = values + np.r_[0, np.geomspace(1e-6, 1e3, 120)][:, None]
        scales = ((vectors.T @ y) ** 2 / spectra).mean(axis=1)
        best = max(best, (-np.log(spectra).sum(axis=1) - m * np.log(2 * np.pi * scales)).max())
    return (best - m - np.linalg.slogdet(x.T @ x)[1]) / 2


def warns(seed, n):
    forest = sr.simulate.forest_population(random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sr.SLM(forest.attrs["formula"], coords=XY).fit(forest.sample(n, random_state=seed))
    return bool(caught)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--clusters", type=int, default=15)
    parser.add_argument("--size", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sr.FitWarning)
    seeds = range(options.first_seed, options.first_seed + options.runs)
    samples = (clustered_sample(seed, options.clusters, options.size) for seed in seeds)
    gaps = np.array([best_of_grid(d) - sr.SLM("z ~ a", coords=XY).fit(d).loglik_ for d in samples])
    print(f"{(gaps > 0.05).sum()} fits end over 0.05 below the grid; the worst by {gaps.max():.4f}")
    for n in (30, 100):
        print(f"{np.mean([warns(seed, n) for seed in seeds]):.1%} of forest fits warn at n = {n}")
