"""The kinds of embedding."""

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
    kind: Literal["dmaps"] = "dmaps"
    epsilon: Positive = 300.0
    """The kernel's scale in x*, in median squared distances. Keep it far above `xi`."""
    xi: Positive = 1.0
    """The kernel's scale in the policy, in median squared distances."""
    alpha: Annotated[NonNegative, Field(le=1)] = 1.0
    """Density normalisation. 1 removes the effect of uneven sampling."""
    time: NonNegative = 0.0
    """Scales each coordinate by its eigenvalue to this power."""
    dimension: Dimension | None = None
    """Coordinates to keep. Default: one for each state, reference and previous input, up to 16."""
    threshold: Fraction | None = None
    """In place of `dimension`: keep each eigenvector whose residual is above this."""
    candidates: Dimension = 10
    """Eigenvectors to choose from; at least twice `dimension` are computed."""
    landmarks: Annotated[Integer, Field(ge=20, le=10_000)] = 3000
    """With more rows than this, use so many landmarks and a Nystrom extension."""

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.dimension is not None and self.threshold is not None:
            raise ValueError("give `dimension` or `threshold`, not both.")
        return self


class PCA(Section):
    kind: Literal["pca"] = "pca"
    dimension: Dimension | None = None
    """Components to keep. Default: one for each state, reference and previous input, up to 16."""


EmbeddingSettings = Annotated[
    Annotated[DiffusionMaps, Tag("dmaps")] | Annotated[PCA, Tag("pca")], by_kind("dmaps")
]
