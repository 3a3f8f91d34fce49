"""Simulated series of trials: a field for each site, factor-analytic and kinship models."""

import sys

import numpy as np
import pandas as pd
from harness import cholesky_seconds, in_fresh_process, report, seconds

import spatreg as sr
from spatreg.cov import AR1, FactorAnalytic, Identity, Known

FIELDS = {"covariance": AR1("col") * AR1("row"), "by": "site", "separate": True}


def series(sites, genotypes=500, columns=20, rank=0, field=True, seed=0):
    """Two replicates at each site, whose field, nugget and genetic loadings are its own."""
    rng, rows, parts = np.random.default_rng(seed), 2 * genotypes // columns, []
    row, col = np.divmod(np.arange(2 * genotypes), columns)
    scores = rng.normal(size=(genotypes, max(rank, 1)))
    for site in range(sites):
        gen = np.concatenate([rng.permutation(genotypes) for _ in range(2)])
        loadings = rng.normal([0.8, 0.0][:rank], 0.3) if rank else [0.8]
        specific = rng.uniform(0.1, 0.7) if rank else 0.5
        genetic = scores @ loadings + specific * rng.normal(size=genotypes)
        left, right = (
            np.linalg.cholesky(rng.uniform(0.3, 0.9) ** np.abs(np.subtract.outer(lag, lag)))
            for lag in (np.arange(rows), np.arange(columns))
        )
        soil = rng.uniform(0.6, 1.4) * (left @ rng.normal(size=(rows, columns)) @ right.T).ravel()
        rep = np.repeat([0, 1], genotypes)
        y = (
            rng.normal(10, 2)
            + genetic[gen]
            + field * soil
            + bool(rank) * rng.normal(0, 0.3, 2)[rep]
        )
        y += rng.uniform(0.4, 0.9) * rng.normal(size=len(y))
        labels = {"site": f"S{site:02}", "rep": rep, "gen": [f"G{g:03}" for g in gen]}
        parts.append(pd.DataFrame({**labels, "col": col, "row": row, "y": y}))
    return pd.concat(parts, ignore_index=True)


def related(genotypes, replicates, seed=0):
    """Families of 20, and their kinship from 3,000 centred markers, which is singular."""
    rng = np.random.default_rng(seed)
    frequencies = rng.beta(1, 1, (genotypes // 20, 3000)).repeat(20, axis=0)
    markers = rng.binomial(2, frequencies).astype(float)
    markers -= markers.mean(axis=0)
    markers /= np.sqrt((markers**2).sum(axis=1).mean())
    names = np.array([f"G{g:04}" for g in range(genotypes)])
    gen = np.concatenate([rng.permutation(genotypes) for _ in range(replicates)])
    block = np.arange(len(gen)) // 50
    y = (markers @ rng.normal(size=3000))[gen] + rng.normal(0, 0.5, block.max() + 1)[block]
    data = pd.DataFrame({"gen": names[gen], "block": block, "y": y + rng.normal(size=len(y))})
    return data, pd.DataFrame(markers @ markers.T, names, names)
