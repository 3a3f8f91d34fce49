"""What all models share: their interface, and the calls that several of them offer."""

import sys
from functools import partial
from types import ModuleType

from spatreg.errors import InputError

#: The modules in which pickles of the first layout look for their models.
_FIRST_LAYOUT = {
    "ols": ("OLS",),
    "gls": ("GLS", "SLM"),
    "kriging": ("Kriging",),
    "knn": ("KNN",),
    "sar": ("SAR",),
    "gam": ("GAM",),
    "additive": ("AdditiveModel",),
    "eigen_filter": ("EigenFilter",),
    "elastic_net": ("GLSElasticNet", "BasisElasticNet"),
    "learner": ("Learner",),
    "calibrated": ("Calibrated",),
}


def _advise(models: tuple[str, ...], name: str) -> object:
    if name not in models:
        raise AttributeError(name)
    raise InputError(
        f"{name} is imported as spatreg.{name}. A pickle that looks for it elsewhere is from an "
        "earlier release; open it with spatreg.load(path, trust=True)."
    )


for _name, _models in _FIRST_LAYOUT.items():
    _module = sys.modules[f"{__name__}.{_name}"] = ModuleType(f"{__name__}.{_name}")
    vars(_module)["__getattr__"] = partial(_advise, _models)
