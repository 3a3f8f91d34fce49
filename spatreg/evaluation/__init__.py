"""Cross-validation, the comparison of models, and its report."""

from spatreg.evaluation.comparison import Comparison
from spatreg.evaluation.residuals import residual_moran
from spatreg.evaluation.run import compare, cross_validate
from spatreg.evaluation.validation import CrossValidation

__all__ = ["Comparison", "CrossValidation", "compare", "cross_validate", "residual_moran"]
