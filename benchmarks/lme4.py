"""Two public series of trials, side by side with lme4.

Run as ``python benchmarks/lme4.py FOLDER``, where the folder holds barrero_maize.csv.gz and
edwards_oats.csv.gz, the tables barrero.maize and edwards.oats of the R package agridat. To be
fair to lme4, give R an optimised BLAS such as OpenBLAS.
"""

import statistics
import subprocess
import sys
from pathlib import Path

import pandas as pd
from harness import in_fresh_process, report, seconds

import spatreg as sr

#: The file, the model, the repeats, and the most time as a share of lme4's.
SERIES = {
    "maize": ("barrero_maize", "env + (1|gen) + (1|env:rep) + (1|gen:env)", 3, 1 / 3),
    "oat": ("edwards_oats", "eid + (1|gen) + (1|eid:block) + (1|gen:eid)", 9, 1),
}
#: lme4 skips the derivatives that only serve its checks, and takes the faster of two optimisers.
R = """
suppressMessages(library(lme4)); given <- commandArgs(TRUE)
plots <- read.csv(given[1])
for (name in setdiff(names(plots), "yield")) plots[[name]] <- factor(plots[[name]])
fit <- function(optimizer) {
  control <- lmerControl(optimizer, calc.derivs = FALSE)
  time <- system.time(model <- lmer(as.formula(given[2]), plots, control = control))
  cat(optimizer, time[["elapsed"]], format(as.numeric(logLik(model)), nsmall = 4), "\\n")
  time[["elapsed"]]
}
optimizers <- c("nloptwrap", "bobyqa")
fastest <- optimizers[which.min(sapply(optimizers, fit))]
for (again in seq_len(as.integer(given[3]) - 1)) fit(fastest)
"""


def theirs(path, formula, repeats):
    command = ["Rscript", "-e", R, str(path), formula, str(repeats)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    runs = [line.split() for line in printed.splitlines()]
    optimizer, _, loglik = runs[-1]
    return statistics.median(float(r[1]) for r in runs if r[0] == optimizer), float(loglik)


def ours(path, formula, repeats):
    plots = pd.read_csv(path)
    plots = plots.astype(dict.fromkeys(plots.columns.drop("yield"), "category"))
    model = sr.SLM(formula, covariance=None)
    return seconds(lambda: model.fit(plots), repeats), model.loglik_, model, plots


def fit_alone(*arguments):
    return ours(*arguments)[:2]


def what_follows(path, formula):
    *_, model, plots = ours(path, formula, 1)
    calls = {
        "summary": model.summary,
        "means of the genotypes": lambda: model.means("gen"),
        "effects of gen:env": lambda: model.random_effects("gen:env"),
        "intervals for all plots": lambda: model.predict_interval(plots),
        "outliers": model.outliers,
    }
    return {name: seconds(call, 1) for name, call in calls.items()}


if __name__ == "__main__":
    for name, (file, terms, repeats, share) in SERIES.items():
        arguments = Path(sys.argv[1]) / f"{file}.csv.gz", f"yield ~ {terms}", repeats
        (time, loglik), peak = in_fresh_process(fit_alone, *arguments)
        other, reference = theirs(*arguments)
        detail = f"{time:.2f} s against {other:.2f} s; log-likelihood {loglik - reference:+.4f}"
        report(f"The {name} series", time / other, "× lme4", round(share, 3), detail=detail)
        report("Its peak memory", peak, "GB", 1)
        if name == "maize":
            times, peak = in_fresh_process(what_follows, *arguments[:2])
            detail = ", ".join(f"{what} {value:.1f} s" for what, value in times.items())
            report("What follows the fit", sum(times.values()) / time, "× the fit", detail=detail)
            report("Its peak memory", peak, "GB")
