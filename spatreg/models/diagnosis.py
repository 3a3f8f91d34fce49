"""Moran's I, the outliers and the plots of a fitted model's residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr

from spatreg._types import Axes, Matrix, Vector
from spatreg.cov.random import RIDGE
from spatreg.data.columns import column, number_block
from spatreg.data.locations import Locator
from spatreg.data.schema import Schema
from spatreg.errors import InputError, check_choice
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.holdout import Holdout
from spatreg.models.fit import Fit
from spatreg.models.offsets import training_offset
from spatreg.solvers.factor import PredictOptions

if TYPE_CHECKING:
    from spatreg.diagnostics.moran import Moran
    from spatreg.plots._style import Panels


class _ClosedFormFit(Protocol):
    @property
    def closed_form(self) -> Holdout: ...


def fields_of(schema: Schema, table: pd.DataFrame) -> pd.Series | None:
    """Return the level of `by` in each row, if the model has a field for each level."""
    return None if schema.needs.by is None else column(table, schema.groups[schema.needs.by])


def residuals_of(fit: Fit, kind: str) -> Vector:
    """Return one kind of residuals of the complete training rows."""
    check_choice("The kind of residuals", kind, fit.residual_kinds)
    return fit.residuals(kind)


def outliers(fit: Fit, schema: Schema) -> pd.DataFrame:
    """Test each row against its prediction from the others, and list the farthest first."""
    from statsmodels.stats.multitest import multipletests

    held = cast(_ClosedFormFit, fit).closed_form
    residual, (t, df) = held.errors(trend_only=False), held.studentized()
    p, known = np.full(len(t), np.nan), ~np.isnan(t)
    if known.any():
        p[known] = multipletests(2 * stdtr(df, -np.abs(t[known])), method="holm")[1]
    observed = fit.response + training_offset(schema, fit.frame)
    columns = {"observed": observed, "predicted": observed - residual, "residual": residual}
    table = pd.DataFrame({**columns, "t": t, "p": p}, fit.frame.index)
    return table.iloc[np.argsort(-np.abs(t), kind="stable")]


def residual_test(
    fit: Fit, schema: Schema, locator: Locator, kind: str, **options: object
) -> "Moran":
    """Test residuals by Moran's I, against what the fit would leave if it were right."""
    from spatreg.diagnostics.moran import moran_test

    values, points, frame = residuals_of(fit, kind), locator.points(schema.training), fit.frame
    used = ~np.isnan(values) & ~np.isnan(points).any(axis=1)
    basis, fields = fit.residual_basis(kind), fields_of(schema, schema.training)
    if basis is not None and not used.all():
        basis = np.linalg.qr(basis[used])[0]
    return moran_test(
        values[used],
        points[used],
        locator.space,
        index=frame.index[used],
        positions=frame.positions[used],
        size=len(schema.index),
        basis=basis,
        null=fit.null(kind, np.lexsort([frame.y, *points.T])).take(np.flatnonzero(used)),
        groups=None if fields is None else pd.factorize(fields)[0][used],
        **options,  # type: ignore[arg-type]
    )


def plot_residuals(
    fit: Fit, schema: Schema, kind: str, ax: Sequence[Axes] | None
) -> NDArray[np.object_]:
    """Plot residuals against fitted values, against normal quantiles, and on maps."""
    from spatreg import plots
    from spatreg.plots import levels

    values, locator = residuals_of(fit, kind), schema.locator
    response = fit.response + training_offset(schema, fit.frame)
    fitted = response - fit.residuals("loo" if kind == "loo" else "raw")
    xy = None if locator is None else locator.coordinates(schema.training)
    names = ("x", "y") if locator is None else locator.names
    if xy is not None and (fields := fields_of(schema, schema.training)) is not None:
        return levels.diagnostics_by_level(xy, fitted, values, fields, names, ax)
    return plots.residual_diagnostics(xy, fitted, values, names=names, ax=ax)


def positions(schema: Schema) -> tuple[Matrix, Sequence[str]]:
    """Return where the training rows lie: their coordinates, or the two columns of their field."""
    if (locator := schema.locator) is not None:
        return locator.coordinates(schema.training), locator.names
    names = list(
        dict.fromkeys(n for key, own in schema.numbers.items() if key != RIDGE for n in own)
    )
    if len(names) != 2:
        raise InputError(
            f"A field map needs coordinates. Give {schema.user} coords=('x', 'y'), or fit it to a "
            "GeoDataFrame.",
            arguments=["coords=", "GeoDataFrame"],
        )
    return number_block(schema.training, names), [str(name) for name in names]


def plot_sites(
    fit: Fit, gls: GLSFit, schema: Schema, kind: str, ax: "Panels"
) -> NDArray[np.object_]:
    """Map the field alone, the response or the predicted noise, for each level of `by`."""
    from spatreg.plots import levels

    check_choice("kind", kind, ("field", "observed", "residual"))
    (xy, names), values = positions(schema), fit.response
    if kind == "residual":
        values = values - fit.surface()
    elif kind == "field":
        if not gls.structure.fields:
            raise InputError(
                "The model has no field. Give it a covariance, or map kind='residual'."
            )
        field = PredictOptions(noise=False, terms=gls.structure.fields)
        values = (
            gls.factor.kriger(gls.solution.residuals[:, None]).points(gls.sites, field).values[:, 0]
        )
    label, by = (
        schema.responses[0] if kind == "observed" else kind,
        fields_of(schema, schema.training),
    )
    return levels.site_maps(xy, values, by, label, names, kind != "observed", ax)


def plot_field(fit: Fit, schema: Schema, ax: Sequence[Axes] | None) -> NDArray[np.object_]:
    """Map the response, the fitted surface and what is left."""
    from spatreg import plots
    from spatreg.plots import levels

    (xy, names), label = positions(schema), schema.responses[0]
    offset = training_offset(schema, fit.frame)
    response, fitted = fit.response + offset, fit.surface() + offset
    if (fields := fields_of(schema, schema.training)) is not None:
        return levels.fields_by_level(xy, response, fitted, fields, label, names, ax)
    return plots.field_maps(
        xy, response, fitted, response - fitted, label=label, names=names, ax=ax
    )
