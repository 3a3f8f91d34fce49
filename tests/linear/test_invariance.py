"""Results do not depend on the order of the rows, nor on origin, rotation or units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import XY, survey

import spatreg as sr
from spatreg.cov import Exponential

pytestmark = pytest.mark.filterwarnings("ignore:The range ran")
MODELS = {
    "ols": sr.OLS("z ~ a + x + y", coords=XY),
    "gls": sr.GLS("z ~ a + g", coords=XY, covariance="spherical"),
    "slm": sr.SLM("z ~ a + x + y", coords=XY),
    "anisotropic": sr.SLM("z ~ a", coords=XY, covariance=Exponential(anisotropic=True)),
    "vecchia": sr.SLM("z ~ a", coords=XY, solver="vecchia", neighbors=8),
    "kriging": sr.Kriging("z ~ a", coords=XY),
    "local": sr.Kriging("z ~ x + y", coords=XY, neighbors=12),
}
SEEDS = st.integers(0, 10_000)


def answers(name, data, new, **changes):
    model = clone(MODELS[name]).set_params(**changes).fit(data)
    return model.predict_interval(new).to_numpy()


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(seed=SEEDS)
def test_row_and_column_order_on_a_grid(name, seed):
    data, new = survey(64, seed), survey(6, seed + 1).round(1)
    data["x"], data["y"] = np.mgrid[:8, :8].reshape(2, -1) / 5
    data["z"] = data.a + sr.simulate.gaussian_field(
        data, Exponential(1, 0.5), nugget=0.2, coords=XY
    )
    shuffled = data.sample(frac=1, random_state=seed).iloc[:, ::-1]
    assert_allclose(answers(name, shuffled, new), answers(name, data, new), atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(seed=SEEDS, metres=st.sampled_from([1e2, 1e4]), unit=st.sampled_from([1e-9, 1e9]))
def test_origin_and_units(name, seed, metres, unit):
    def moved(table):
        return table.assign(x=5e5 + metres * table.x, y=6e6 + metres * table.y, z=unit * table.z)

    data, new = survey(60, seed), survey(6, seed + 1)
    assert_allclose(
        answers(name, moved(data), moved(new)) / unit, answers(name, data, new), atol=2e-3
    )


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(seed=SEEDS, angle=st.floats(0.1, 6.0))
def test_rotation(name, seed, angle):
    def turned(table):
        points = (table.x + 1j * table.y).to_numpy() * np.exp(1j * angle)
        return table.assign(x=points.real, y=points.imag)

    data, new = survey(60, seed), survey(6, seed + 1)
    changes = {"cutoff": 0.5} if name in ("kriging", "local") else {}
    expected = answers(name, data, new, **changes)
    assert_allclose(answers(name, turned(data), turned(new), **changes), expected, atol=2e-3)


def test_whitened_residuals_keep_to_their_rows():
    data = survey()
    first, second = (sr.SLM("z ~ a", coords=XY).fit(rows) for rows in (data, data[::-1]))
    assert_allclose(
        first.residuals("whitened"), second.residuals("whitened").sort_index(), atol=1e-6
    )
