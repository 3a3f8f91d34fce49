"""The distributions of a response around its expected value, and the links to that value."""

from spatreg.families.base import Family
from spatreg.families.beta import Beta
from spatreg.families.binomial import Binomial
from spatreg.families.gamma import Gamma
from spatreg.families.negative_binomial import NegativeBinomial
from spatreg.families.poisson import Poisson
from spatreg.families.tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Poisson, NegativeBinomial, Binomial, Gamma, Beta, Tweedie)
}
