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


def timed(model, data, follow=False):
    """Return the time of a fit, and a line with it and perhaps those of what follows it."""
    fit = seconds(lambda: model.fit(data), 1)
    assert model.converged_
    calls = {
        "summary": model.summary,
        "effects": lambda: model.random_effects([*model.random_variances_][-1]),
        "2,000 intervals": lambda: model.predict_interval(data.sample(2000, random_state=0)),
        "outliers": model.outliers,
    }
    after = [f"{name} {seconds(call, 1):.1f} s" for name, call in calls.items() if follow]
    return fit, "; ".join([f"{fit:.1f} s", *after])


def fields(sites, follow=False):
    model = sr.SLM("y ~ site + (1|gen) + (1|gen:site)", **FIELDS)
    return timed(model, series(sites), follow)


def factor_analytic(field):
    random = {"gxe": FactorAnalytic("site", rank=2) * Identity("gen")}
    errors = FIELDS if field else {"covariance": None}
    model = sr.SLM("y ~ site + (1|site:rep)", random=random, **errors)
    return timed(model, series(20, rank=2, field=field), not field)


def kinship(replicates):
    data, matrix = related(2000, replicates)
    model = sr.SLM("y ~ 1 + (1|block)", covariance=None, random={"gen": Known(matrix, "gen")})
    return timed(model, data)


def by_site(unit):
    for count in (5, 10, 20, 50):
        (fit, detail), peak = in_fresh_process(fields, count, count == 20)
        most_time, most_memory = (200, 2) if count == 20 else (None, None)
        report(f"{count} sites of 1,000 plots", fit / unit, "Choleskys", most_time, detail=detail)
        report("Its peak memory", peak, "GB", most_memory)


def by_level(unit):
    for what, work, argument in [
        ("Two factors for 20 sites and 500 genotypes", factor_analytic, False),
        ("Kinship of 2,000 genotypes, on 2,000 plots", kinship, 1),
        ("Kinship of 2,000 genotypes, on 6,000 plots", kinship, 3),
        ("Two factors, and a field for each site", factor_analytic, True),
    ]:
        (fit, detail), peak = in_fresh_process(work, argument)
        report(what, fit / unit, "Choleskys", detail=detail)
        report("Its peak memory", peak, "GB")


if __name__ == "__main__":
    unit = cholesky_seconds(4000)
    print(f"A Cholesky factorisation of order 4,000 takes {unit:.2f} s.")
    for part in sys.argv[1:] or ["sites", "levels"]:
        {"sites": by_site, "levels": by_level}[part](unit)
