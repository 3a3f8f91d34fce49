"""Another name for `Components`."""

from spatreg.models.components import Components

CovarianceModel = Components
