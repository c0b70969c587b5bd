"""The kinds of regressor. Kind `x` is fitted by the module `regressors.x`."""

from typing import Annotated, Any, Literal

from pydantic import Field, Tag

from manifold_mpc.config.base import Count, Integer, LargeCount, Positive, Section, by_kind

Widths = Annotated[list[Annotated[Count, Field(le=2048)]], Field(max_length=32)]
Centres = Annotated[Integer, Field(ge=10, le=10_000)]


class Polynomial(Section):
    kind: Literal["polynomial"] = "polynomial"
    degree: Annotated[Count, Field(le=12)] = 3
    """All monomials up to this degree, with the intercept and cross terms."""


class Network(Section):
    kind: Literal["network"] = "network"
    layers: Widths = [20] * 8
    """Widths of the hidden ReLU layers."""
    steps: LargeCount = 10_000
    """Adam steps."""
    batch: LargeCount = 128
    """Rows in one step."""
    rate: Positive = 1e-3
    """Adam's learning rate."""


class GaussianProcess(Section):
    kind: Literal["gp"] = "gp"
    tuning_points: Centres = 400
    """Rows on which the marginal likelihood is maximized."""
    exact_points: Centres = 3000
    """Up to so many rows the posterior is exact."""
    inducing_points: Centres = 1500
    """Used for more rows than `exact_points`."""


class Harmonics(Section):
    kind: Literal["harmonics"] = "harmonics"
    scale: Positive = 0.25
    """The Gaussian kernel's scale, in median squared distances."""
    cutoff: Annotated[Positive, Field(lt=1)] = 1e-5
    """Harmonics with an eigenvalue below this share of the largest are dropped."""
    centres: Centres = 2000
    """The most rows that the harmonics are computed on."""


class Pyramids(Section):
    kind: Literal["pyramids"] = "pyramids"
    levels: Annotated[Count, Field(le=30)] = 12
    """The most halvings of the kernel's width. Fewer are kept if more would overfit."""
    centres: Centres = 3000
    """With more rows than this, rows are pooled at their nearest centre."""


class Estimator(Section):
    kind: Literal["estimator"] = "estimator"
    estimator: str
    """A scikit-learn regressor's import path, such as `sklearn.svm.SVR`."""
    options: dict[str, Any] = {}
    """Its keyword arguments."""
    max_points: LargeCount = 10_000
    """The most rows that it is fitted on."""
    steps: LargeCount = 6000
    """Training steps of the network that stands in for it in the saved controller."""


RegressorSettings = Annotated[
    Annotated[Polynomial, Tag("polynomial")]
    | Annotated[Network, Tag("network")]
    | Annotated[GaussianProcess, Tag("gp")]
    | Annotated[Harmonics, Tag("harmonics")]
    | Annotated[Pyramids, Tag("pyramids")]
    | Annotated[Estimator, Tag("estimator")],
    by_kind(),
]
