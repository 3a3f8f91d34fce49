"""SAR on 10,000 rows against spreg's fastest maximum likelihood, which uses a sparse LU.

spreg's time includes a dense inverse for its standard errors, so its search for rho is timed alone
as well. Ours includes the neighbour graph and the summary.
"""

import argparse
import contextlib
import io
import warnings

from harness import FORMULA, XY, in_fresh_process, report, seconds, survey

import spatreg as sr


def ours(data, kind):
    model = sr.SAR(FORMULA, coords=XY, kind=kind)
    return seconds(lambda: model.fit(data).summary()), model.rho_


def theirs(data, kind):
    """Return spreg's whole time, that of its search, and its rho."""
    import spreg
    from libpysal.weights import KNN

    w = KNN.from_array(data[list(XY)].to_numpy(), k=8, silence_warnings=True)
    w.transform = "r"
    y, x = data[["z"]].to_numpy(), data[["a", "b", "c"]].to_numpy()
    module, fit = (
        (spreg.ml_error, spreg.ML_Error) if kind == "error" else (spreg.ml_lag, spreg.ML_Lag)
    )
    minimize, searches, fits = module.minimize_scalar, [], []

    def timed(*args, **options):
        found = []
        searches.append(seconds(lambda: found.append(minimize(*args, **options)), 1))
        return found[0]

    module.minimize_scalar = timed
    lean = {"spat_diag": False, "spat_impacts": None} if kind == "lag" else {}
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        whole = seconds(lambda: fits.append(fit(y, x, w, method="LU", **lean)), 1)
    return whole, searches[0], float(fits[0].betas[-1, 0])


def main(n=10_000):
    data = survey(n)
    for kind in ("error", "lag"):
        (time, rho), memory = in_fresh_process(ours, data, kind)
        (whole, search, their_rho), their_memory = in_fresh_process(theirs, data, kind)
        detail = (
            f"{time:.2f} s and {memory:.1f} GB against {whole:.1f} s and {their_memory:.1f} GB; "
            f"rho {rho:.5f} against {their_rho:.5f}"
        )
        what = f"SAR {kind}, n = {n:,}"
        report(what, time / whole, "× spreg", at_most=1, detail=detail)
        report(what, time / search, "× spreg's search alone", detail=f"{search:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10_000)
    main(parser.parse_args().n)
