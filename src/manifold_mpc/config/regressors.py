"""The config keys of each kind of regressor. Kind `x` is fitted by the module `regressors.x`."""

from typing import Annotated, Any, Literal

from pydantic import Field, Tag

from manifold_mpc.config.base import Count, Integer, LargeCount, Positive, Section, by_kind

Widths = Annotated[list[Annotated[Count, Field(le=2048)]], Field(max_length=32)]
Centres = Annotated[Integer, Field(ge=10, le=10_000)]


class Polynomial(Section):
    """Polynomial regression."""

    kind: Literal["polynomial"] = "polynomial"
    degree: Annotated[Count, Field(le=12)] = 3
    """The total degree of the polynomial. The intercept and all cross terms are included."""


class Network(Section):
    """A feedforward neural network with ReLU activations, trained with Adam."""

    kind: Literal["network"] = "network"
    layers: Widths = [20] * 8
    """The widths of the hidden ReLU layers."""
    steps: LargeCount = 10_000
    """The number of gradient steps with the Adam optimizer."""
    batch: LargeCount = 128
    """The number of training samples in each gradient step."""
    rate: Positive = 1e-3
    """The learning rate of the Adam optimizer."""


class GaussianProcess(Section):
    """Gaussian process regression."""

    kind: Literal["gp"] = "gp"
    tuning_points: Centres = 400
    """The number of samples on which the hyperparameters are tuned, by maximizing the marginal
    likelihood.
    """
    exact_points: Centres = 3000
    """The largest number of samples for which the exact posterior is computed."""
    inducing_points: Centres = 1500
    """The number of inducing points of the sparse approximation, which is used when there are more
    samples than `exact_points`.
    """


class Harmonics(Section):
    """Geometric harmonics: an expansion in the eigenfunctions of a Gaussian kernel."""

    kind: Literal["harmonics"] = "harmonics"
    scale: Positive = 0.25
    """The scale of the Gaussian kernel, as a multiple of the median squared distance."""
    cutoff: Annotated[Positive, Field(lt=1)] = 1e-5
    """A harmonic is dropped if its eigenvalue is below this fraction of the largest eigenvalue."""
    centres: Centres = 2000
    """The largest number of samples on which the harmonics are computed."""


class Pyramids(Section):
    """Laplacian pyramids: kernel smoothers of decreasing width, each fitted to the residual."""

    kind: Literal["pyramids"] = "pyramids"
    levels: Annotated[Count, Field(le=30)] = 12
    """The largest number of times that the kernel's width is halved. Fewer levels are kept if more
    would overfit.
    """
    centres: Centres = 3000
    """The largest number of kernel centres. If there are more samples, each is pooled with its
    nearest centre.
    """


class Estimator(Section):
    """Any regressor with scikit-learn's interface. It is saved as a network that imitates it."""

    kind: Literal["estimator"] = "estimator"
    estimator: str
    """The import path of a scikit-learn regressor, such as `sklearn.svm.SVR`."""
    options: dict[str, Any] = {}
    """The keyword arguments of the regressor's constructor."""
    max_points: LargeCount = 10_000
    """The largest number of samples on which the regressor is fitted."""
    steps: LargeCount = 6000
    """The number of gradient steps for the network that replaces the regressor in the saved
    controller.
    """


RegressorSettings = Annotated[
    Annotated[Polynomial, Tag("polynomial")]
    | Annotated[Network, Tag("network")]
    | Annotated[GaussianProcess, Tag("gp")]
    | Annotated[Harmonics, Tag("harmonics")]
    | Annotated[Pyramids, Tag("pyramids")]
    | Annotated[Estimator, Tag("estimator")],
    by_kind(),
]
