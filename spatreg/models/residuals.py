"""Another name for `Model`, which has the calls on residuals."""

from spatreg.models.base import Model

Residuals = Model
