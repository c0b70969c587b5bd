"""The config keys of each kind of embedding."""

from typing import Annotated, Literal, Self

from pydantic import Field, Tag, model_validator

from manifold_mpc.config.base import (
    Count,
    Fraction,
    Integer,
    NonNegative,
    Positive,
    Section,
    by_kind,
)

Dimension = Annotated[Count, Field(le=50)]


class DiffusionMaps(Section):
    """Diffusion maps, which find nonlinear latent coordinates of the policies."""

    kind: Literal["dmaps"] = "dmaps"
    epsilon: Positive = 300.0
    """The scale of the kernel in x*, as a multiple of the median squared distance. Keep it far
    above `xi`.
    """
    xi: Positive = 1.0
    """The scale of the kernel in the policy, as a multiple of the median squared distance."""
    alpha: Annotated[NonNegative, Field(le=1)] = 1.0
    """The exponent of the density normalization. A value of 1 removes the effect of uneven
    sampling.
    """
    time: NonNegative = 0.0
    """The diffusion time. Each coordinate is multiplied by its eigenvalue to this power."""
    dimension: Dimension | None = None
    """The number of latent coordinates. By default there is one for each state, reference and
    previous input, up to 16.
    """
    threshold: Fraction | None = None
    """An alternative to `dimension`. An eigenvector is kept if the residual of predicting it from
    the earlier ones is above this value.
    """
    candidates: Dimension = 10
    """The number of eigenvectors to choose from. At least twice `dimension` are computed."""
    landmarks: Annotated[Integer, Field(ge=20, le=10_000)] = 3000
    """The largest number of samples in the eigenvalue problem. The other samples get their
    coordinates by Nystrom extension.
    """

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.dimension is not None and self.threshold is not None:
            raise ValueError("give `dimension` or `threshold`, not both.")
        return self


class PCA(Section):
    """Principal component analysis, which finds linear latent coordinates of the policies."""

    kind: Literal["pca"] = "pca"
    dimension: Dimension | None = None
    """The number of principal components. By default there is one for each state, reference and
    previous input, up to 16.
    """


EmbeddingSettings = Annotated[
    Annotated[DiffusionMaps, Tag("dmaps")] | Annotated[PCA, Tag("pca")], by_kind("dmaps")
]
