import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import XY, ZINC

import spatreg as sr


def test_the_fitted_curve_is_the_models_variogram(meuse):
    model = sr.SLM(ZINC, coords=XY).fit(meuse)
    lags, gamma = max(
        model.plot_variogram().lines, key=lambda line: len(line.get_xdata())
    ).get_data()
    field = model.covariance_
    assert_allclose(gamma, model.nugget_ + field.psill * (1 - np.exp(-lags / field.range)))


@pytest.mark.parametrize("kind", [sr.OLS, sr.SLM])
def test_maps_have_their_panels(kind, meuse, grid):
    model = kind(ZINC, coords=XY).fit(meuse)
    panels = (model.plot_prediction(grid), model.plot_residuals("loo"), model.plot_field())
    assert [len(axes) for axes in panels] == [2, 3, 3]


def test_a_map_needs_coordinates(meuse):
    model = sr.OLS(ZINC).fit(meuse)
    with pytest.raises(sr.InputError, match="needs coordinates"):
        model.plot_field()
    with pytest.raises(sr.InputError, match="needs coordinates"):
        model.moran()
