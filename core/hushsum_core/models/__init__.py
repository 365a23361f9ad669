"""What can be fitted: formulas, the design that the parties agree on, and the model families."""

from typing import TYPE_CHECKING

from hushsum_core.registry import Registry

if TYPE_CHECKING:
    from hushsum_core.models.family import Family

FAMILIES: "Registry[Family]" = Registry(
    "FAMILY",
    gaussian="hushsum_core.models.glm.gaussian",
    binomial="hushsum_core.models.glm.binomial",
    poisson="hushsum_core.models.glm.poisson",
    cox="hushsum_core.models.cox.fit",
    negbin="hushsum_core.models.glm.negbin",
    ordinal="hushsum_core.models.ordinal",
)
DEFAULT_FAMILY = "gaussian"
COVARIANCES = ("HC0", "HC1", "HC3")
