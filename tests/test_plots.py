import io

import numpy as np
import pytest
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure

import spatreg as sr
from spatreg import plots

XY = ["x", "y"]


def render(ax):
    np.ravel(ax)[0].figure.savefig(io.BytesIO(), format="png", dpi=20)


def test_a_lattice_with_gaps_is_drawn_as_cells():
    xy = np.array([[0, 0], [1.2, 0], [3.6, 0], [0, 4.3], [1.2, 4.3], [1.2, 4.3], [np.nan, 0]]) + 5e6
    ax = plots.value_map(xy, [1, 2, 3, np.nan, 4, 6, 7])
    (mesh,) = ax.collections
    assert isinstance(mesh, QuadMesh)
    image = [[1, 2, np.nan, 3], [np.nan, 5, np.nan, np.nan]]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), image)
    assert mesh.get_coordinates()[0, 0].tolist() == pytest.approx([5e6 - 0.6, 5e6 - 2.15], abs=1e-6)
    assert ax.get_aspect() == 1


def test_scattered_points_are_dots_and_residuals_centre_on_zero(meuse):
    ax = plots.value_map(meuse[XY], meuse.elev - 6, diverging=True, sites=meuse[XY][:9])
    dots, sites = ax.collections
    assert isinstance(dots, PathCollection)
    assert dots.get_clim() == pytest.approx((-4.52, 4.52))
    assert (len(dots.get_offsets()), len(sites.get_offsets())) == (155, 9)


def test_one_coordinate_gives_a_profile():
    ax = plots.value_map([3, 1, 2], [9, 1, 4], label="depth", names=("t",), sites=[1.5])
    assert ax.lines[0].get_xydata().tolist() == [[1, 1], [2, 4], [3, 9]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "depth")


def test_an_empty_map_and_dollar_signs_render():
    ax = plots.value_map(np.eye(2), [np.nan] * 2, label=r"$\oops$", names=("$a^$", "y"))
    render(ax)
    assert ax.get_xlabel() == r"\$a^\$"


def test_field_maps_share_one_scale(wheat):
    axes = plots.field_maps(wheat[XY], wheat["yield"], wheat["yield"] / 2, wheat["yield"] / 2)
    assert axes[0].collections[0].get_clim() == axes[1].collections[0].get_clim()


def test_given_axes_are_used_and_counted(grid):
    axes = Figure().subplots(1, 2)
    assert list(plots.prediction_map(grid[XY], grid.dist, grid.dist, ax=axes)) == list(axes)
    with pytest.raises(sr.InputError, match="needs 2 axes"):
        plots.prediction_map(grid[XY], grid.dist, grid.dist, ax=axes[0])


def test_residual_diagnostics_without_a_map():
    axes = plots.residual_diagnostics(None, [1, 2, 3, 4], [2, np.nan, -1, 0])
    assert len(axes) == 2
    expected = [[-0.9674, -1], [0, 0], [0.9674, 2]]
    np.testing.assert_allclose(axes[1].collections[0].get_offsets(), expected, atol=1e-4)


def test_variogram_names_directions_and_curves():
    curves = {"model": ([0, 2], [0, 1])}
    ax = plots.variogram([1, 2, 1], [0.4, 1, 0.6], [5, 9, 4], direction=[0, 0, 90], curves=curves)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0°", "90°", "model"]
    assert ax.get_ylim()[0] == 0


def test_penalty_path_names_the_chosen_features():
    coefs = np.array([[0, 0], [0, -1], [2, -3.0]])
    for layout in (coefs, coefs.T):
        axes = plots.penalty_path([1, 0.1, 0.01], layout, [3, 2, 2], [1, 1, 1], 0.1, names="ab")
        assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["b"]


def test_comparison_marks_a_failed_model():
    ax = plots.comparison(["a", "b", "c"], [1, 2, np.nan], [0, 0.25, np.nan])
    assert [text.get_text() for text in ax.texts] == ["failed"]
    assert ax.collections[0].get_segments()[1].tolist() == [[1.5, 1], [2.5, 1]]


def test_a_turned_grid_is_mapped_without_gaps():
    turn = np.array([[0.995, 0.1], [-0.1, 0.995]])
    cells = np.mgrid[:20, :20].reshape(2, -1).T
    [mesh] = sr.plots.value_map(cells @ turn, cells[:, 0], ax=Figure().subplots()).collections
    corners = np.asarray(mesh.get_coordinates())[:-1, :-1] @ np.linalg.inv(turn)
    inside = ((corners > 0) & (corners < 19)).all(axis=-1)
    assert np.abs(mesh.get_array().filled(99) - corners[..., 0])[inside].max() < 0.6


def test_one_high_cell_does_not_take_all_the_colours():
    xy, values = np.mgrid[:20, :20].reshape(2, -1).T, np.r_[1000, np.linspace(0, 10, 399)]
    cells = sr.plots.prediction_map(xy, values, np.ones(400))[0].collections[0]
    assert cells.norm.vmax < 10 and cells.colorbar.extend == "max"
