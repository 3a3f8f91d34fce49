"""The page of ``spatreg fit --report``, and the target that it maps and sums."""

from functools import partial

import pandas as pd

from spatreg.cli import inputs, lidar
from spatreg.cli._types import Given
from spatreg.cli.console import tell, with_printed_warnings
from spatreg.cli.typed import line, typed_options
from spatreg.cli.wording import with_options
from spatreg.data.files.reader import Reading
from spatreg.errors import InputError
from spatreg.estimators.report.calls import Reported
from spatreg.estimators.report.request import Request, check_page_name

_OF_TOTALS = ("domain", "unit_area", "plot_area", "limits")
_OF_RASTERS = ("bands", "plot_radius")
_OF_TARGET = ("total", "mean", "constants", *_OF_TOTALS, *_OF_RASTERS)
_wording = partial(with_options, own={"by": "--total-by", "weights": "--unit-area"})


def check_options(given: Given) -> None:
    """Refuse, before any work, an option that would have no effect."""
    if given["report"]:
        check_page_name(given["report"])
    elif idle := typed_options(("title", "report_cv", "refit", "target", *_OF_TARGET)):
        raise InputError(
            f"{idle[0]} is for --report. Without a page, spatreg compare scores models, and "
            "spatreg predict gives maps and totals."
        )
    if not given["target"] and (idle := typed_options(_OF_TARGET)):
        raise InputError(f"{idle[0]} needs the places to predict. Give their file as --target.")
    if given["report_cv"] == "knndm" and not given["target"]:
        raise InputError("--cv knndm needs the places to predict. Give their file as --target.")
    if given["total"] and given["mean"]:
        raise InputError("The page shows --total or --mean. For both, use spatreg predict.")


def totals(given: Given) -> dict[str, object] | None:
    """Return the arguments of ``predict_total``; None if no total is asked for."""
    if not typed_options(("total", "mean", *_OF_TOTALS)):
        return None
    area = given["unit_area"]
    return {
        "stat": "mean" if given["mean"] else "total",
        "by": given["domain"],
        "weights": float(area) if area and pd.to_numeric(area, "coerce") > 0 else area,
        "random_state": given["seed"],
        **{name: given[name] for name in ("plot_area", "limits")},
    }


def sums_by_area(given: Given) -> bool:
    """Tell whether a total has weights or domains, whose errors need a spatial model."""
    return any(given[name] for name in ("domain", "unit_area", "plot_area"))


def read_data_and_target(given: Given) -> tuple[pd.DataFrame, object]:
    """Read FILE and --target. Predictors that FILE lacks come from a raster."""
    if not (files := lidar.sources(given["target"])):
        return inputs.read_data(given).table, None
    if (raster := lidar.rasters_of(files)) is not None:
        return lidar.read_plots(raster, given), lidar.bands_of(raster, given) | given["constants"]
    if len(files) > 1:
        raise InputError("--target takes one table, or one or more GeoTIFFs.")
    if idle := typed_options(_OF_RASTERS):
        raise InputError(f"{idle[0]} is for a raster, and --target is a table. Leave it out.")
    data = inputs.read_data(given).table
    places = inputs.read_places(next(iter(files.values())), data, given)
    assert isinstance(places, Reading)
    return data, places.table.assign(**given["constants"])


def write(model: Reported, target: object, given: Given) -> None:
    """Save the report on a model, with the command line and the warnings of this run."""
    from spatreg.estimators.report.page import Page

    request = Request(
        cv={None: "auto", "none": None}.get(given["report_cv"], given["report_cv"]),
        target=target,
        totals=totals(given),
        means=given["means"] or None,
        test=given["test"] or Request.test,
        **{name: given[name] for name in ("title", "refit", "level", "seed")},
    )
    command = line("fit", given["file"], *typed_options())
    try:
        Page(model, request, command, with_printed_warnings([]), _wording).write(given["report"])
    except InputError as error:
        raise InputError(_wording(error)) from error
    tell(f"Wrote the report to {given['report']}")
