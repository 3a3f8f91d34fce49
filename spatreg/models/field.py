"""Another name for `Totals`."""

from spatreg.models.totals import Totals

FieldModel = Totals
