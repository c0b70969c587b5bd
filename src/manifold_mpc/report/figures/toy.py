"""The paper's picture of the informed metric."""

from matplotlib.colors import Normalize

from manifold_mpc.files import Record
from manifold_mpc.report.figures.style import Figures, cloud, panels


def figures(toy: Record) -> Figures:
    """Yields the paper's figure of the informed metric, from the record of `studies.toy`."""
    figure, ((left, middle, right),) = panels(1, 3)
    norm = Normalize(toy["q"].min(), toy["q"].max())
    cloud(left, toy["p"], ["$p_1$", "$p_2$"], toy["q"], norm)
    drawn = cloud(middle, toy["phi"], [r"$\phi_1$", r"$\phi_2$"], toy["q"], norm)
    right.plot(toy["phi"][:, 0], toy["q"], ".", markersize=2)
    left.set_title("(a) the sampled plane")
    middle.set_title("(b) diffusion coordinates")
    right.set(xlabel=r"$\phi_1$", ylabel="$q$", title=f"(c) $1 - R^2$ = {toy['error']:.1e}")
    figure.colorbar(drawn, ax=[left, middle], label="$q$")
    yield "toy", figure
