"""The types of the jobs' settings: all that a job's result depends on, and nothing else."""

from pydantic import Field

from manifold_mpc.config.controllers import Refinement
from manifold_mpc.config.embeddings import DiffusionMaps, EmbeddingSettings
from manifold_mpc.config.evaluation import Bifurcation, ClosedLoop, Goal, Scenario, Studies
from manifold_mpc.config.logs import Logs
from manifold_mpc.config.maps import MapSettings, Subset
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import Parametrization
from manifold_mpc.files import Record
from manifold_mpc.scoring.labels import Label, ObserverLabel
from manifold_mpc.stored import Stored
from manifold_mpc.validation.robust.settings import RobustSettings


class Job(Stored):
    """What the settings of every job hold."""

    reads: list[str] = Field(default_factory=list)
    """Digests of the code and of other files that the job reads, which Snakemake does not watch."""
    sources: dict[str, str | None] = Field(default_factory=dict)
    """The user's files with their digests. The job stops if one of them changes."""


class OnProblem(Job):
    """A job that needs the MPC problem."""

    problem: Problem


class OnView(OnProblem):
    """A job that needs the MPC problem and one parametrization of its state."""

    parametrization: Parametrization
    seed: int


class ChooseBackOffs(OnProblem):
    """Finds the constraints' back-offs, and measures what they cost."""

    robust: RobustSettings | None
    """None if there are none to find, as all are set by hand."""
    goal: Goal
    steps: int
    seed: int


class Solve(OnProblem):
    """Solves the trajectories from `first` up to `stop` in one group of initial states."""

    seed: int
    group: str
    first: int
    stop: int
    steps: int
    grid: int | None


class MergeShards(OnProblem):
    """Joins the solved shards, and splits their rows into training and test rows."""

    test_share: float
    seed: int
    max_failures: float


class ImportPolicies(OnProblem):
    """Reads policies from the user's logs."""

    logs: Logs
    test_share: float
    seed: int


class Parametrize(OnView):
    """Computes x* for each policy."""

    policy_steps: int | None


class ChooseSensors(Parametrize):
    """Chooses the sensors that make up x*."""

    embedding: DiffusionMaps


class Embed(Job):
    """Learns one embedding."""

    embedding: EmbeddingSettings
    subset: Subset


class Fit(Job):
    """Fits one map."""

    map: MapSettings
    subset: Subset


class Refine(OnView):
    """Fits a controller's maps by DAgger."""

    maps: list[MapSettings]
    embedding: EmbeddingSettings | None
    subset: Subset
    refine: Refinement
    closed_loop: ClosedLoop


class Assemble(Job):
    """Saves fitted maps as one controller or observer."""

    origin: Record
    """What the saved file says of how it was made."""
    subset: Subset


class AssembleController(Assemble, OnProblem):
    """Validates a controller and saves it."""

    parametrization: Parametrization
    goal: Goal
    closed_loop: ClosedLoop
    projects: bool
    robust: RobustSettings | None


class RunRobustMPC(OnProblem):
    """Runs one shard of the MPC's runs with output feedback and model mismatch."""

    robust: RobustSettings
    goal: Goal
    shard: int
    shards: int
    margins: bool


class SolveInitialStates(OnProblem):
    """Solves the MPC at `starts` initial states, and runs it from `sample` of them."""

    starts: int
    sample: int
    steps: int
    seed: int


class AutoChoose(Job):
    """Takes the best round of `auto`."""

    goal: Goal


class AutoJob(OnView):
    """What training and falsification in a round of `auto` both need."""

    goal: Goal
    closed_loop: ClosedLoop
    subset: Subset
    robust: RobustSettings | None


class AutoRound(AutoJob):
    """Trains or distils the network in one round."""

    steps: int
    rounds: int
    shrinks: int
    """The most rounds of training, and of shrinking, that can have come by this one."""


class AutoFalsify(AutoJob):
    """Searches one shard of `starts` initial states for counterexamples to a round's network."""

    starts: int
    sample: int
    policies: int
    shard: int
    shards: int


class RunMPC(OnProblem):
    """Runs the MPC in a scenario, or from the random initial states in the range `numbers`."""

    closed_loop: ClosedLoop
    seed: int
    numbers: tuple[int, int] = (0, 0)
    scenario: Scenario | None = None


class Structure(OnProblem):
    """Describes a system's policies, embeddings and dynamics."""

    bifurcation: Bifurcation | None
    parametrizations: list[str]
    embeddings: list[tuple[str, EmbeddingSettings]]
    warnings: list[str]
    has_claims: bool


class Summarize(OnProblem):
    """Ranks a system's controllers."""

    controllers: list[Label]
    observers: list[ObserverLabel]
    scenarios: list[tuple[str, Scenario]]


class Study(OnProblem):
    """Runs one study."""

    study: str
    settings: Studies
    seed: int


class Figures(Job):
    """Draws one topic's figures."""

    topic: str


class Tables(Job):
    """Writes the tables of all systems."""

    systems: list[str]


class Report(Tables):
    """Writes the HTML report."""

    config: str
    """As JSON text, which keeps its order."""
