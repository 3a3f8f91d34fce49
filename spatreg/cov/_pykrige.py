"""Translation of PyKrige's variogram models."""

from collections.abc import Mapping, Sequence

from spatreg.cov._base import Covariance
from spatreg.cov._families import FAMILIES
from spatreg.errors import InputError, check_choice

# Our range for each unit of PyKrige's.
_RANGE_FACTOR = {"exponential": 1 / 3, "gaussian": 4 / 7, "spherical": 1.0}


def from_pykrige(
    name: str, parameters: Mapping[str, float] | Sequence[float]
) -> tuple[Covariance, float]:
    """Return the covariance and nugget that match a PyKrige variogram.

    Parameters
    ----------
    name : {"exponential", "gaussian", "spherical"}
        PyKrige's ``variogram_model``. Its other models have no counterpart here.
    parameters : dict or list
        PyKrige's ``variogram_parameters``: a dict of ``range``, ``nugget`` and either ``sill`` or
        ``psill``, or the list ``[sill, range, nugget]`` with the full sill. A fitted PyKrige
        object's ``variogram_model_parameters`` starts with the psill, so pass those as a dict.

    Returns
    -------
    covariance : Covariance
    nugget : float

    Examples
    --------
    >>> from_pykrige('exponential', {'psill': 0.6, 'range': 1500, 'nugget': 0.05})
    (Exponential(psill=0.6, range=500), 0.05)
    """
    check_choice("name", name, _RANGE_FACTOR)
    if not isinstance(parameters, Mapping):
        names = ("sill", "range", "nugget")
        parameters = dict(zip(names, parameters, strict=True)) if len(parameters) == 3 else {}
    if set(parameters) not in ({"sill", "range", "nugget"}, {"psill", "range", "nugget"}):
        raise InputError(
            "parameters must be [sill, range, nugget], or a dict of 'range', 'nugget' and one of "
            "'sill' and 'psill'."
        )
    nugget = float(parameters["nugget"])
    psill = parameters["psill"] if "psill" in parameters else parameters["sill"] - nugget
    return FAMILIES[name](float(psill), float(parameters["range"]) * _RANGE_FACTOR[name]), nugget
