"""Closed-form leave-one-out, with intervals and all scores, against one fit."""

import argparse

from harness import FORMULA, XY, report, seconds, survey

import spatreg as sr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 2000])
    model = sr.SLM(FORMULA, coords=XY)
    for n in parser.parse_args().sizes:
        data = survey(n)
        fit = seconds(lambda d=data: model.fit(d))
        loo = seconds(lambda d=data: sr.cross_validate(model, d, cv="loo", refit=False))
        detail = f"{loo:.2f} s against {fit:.2f} s"
        report(f"leave-one-out, n = {n:,}", loo / fit, "fits", at_most=2, detail=detail)


if __name__ == "__main__":
    main()
