"""What each script is told: all that its result depends on, and nothing else."""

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
    reads: list[str] = Field(default_factory=list)
    """Digests of the code and of other files that the job reads, which Snakemake does not watch."""
    sources: dict[str, str | None] = Field(default_factory=dict)
    """The user's files with their digests. The job stops if one of them changes."""


class OnProblem(Job):
    problem: Problem


class OnView(OnProblem):
    parametrization: Parametrization
    seed: int


class Solve(OnProblem):
    seed: int
    group: str
    first: int
    stop: int
    steps: int
    grid: int | None


class MergeShards(OnProblem):
    test_share: float
    seed: int
    max_failures: float


class ImportPolicies(OnProblem):
    logs: Logs
    test_share: float
    seed: int


class Parametrize(OnView):
    policy_steps: int | None


class ChooseSensors(Parametrize):
    embedding: DiffusionMaps


class Embed(Job):
    embedding: EmbeddingSettings
    subset: Subset


class Fit(Job):
    map: MapSettings
    subset: Subset


class Refine(OnView):
    maps: list[MapSettings]
    embedding: EmbeddingSettings | None
    subset: Subset
    refine: Refinement
    closed_loop: ClosedLoop


class Assemble(Job):
    origin: Record
    """What the saved file says of how it was made."""
    subset: Subset


class AssembleController(Assemble, OnProblem):
    parametrization: Parametrization
    goal: Goal
    closed_loop: ClosedLoop
    projects: bool
    robust: RobustSettings | None


class RunChain(OnProblem):
    robust: RobustSettings
    goal: Goal
    shard: int
    shards: int
    margins: bool


class TestSet(OnProblem):
    starts: int
    sample: int
    steps: int
    seed: int


class AutoChoose(Job):
    goal: Goal


class AutoJob(OnView):
    goal: Goal
    closed_loop: ClosedLoop
    subset: Subset
    robust: RobustSettings | None


class AutoRound(AutoJob):
    steps: int
    rounds: int
    shrinks: int
    """The most rounds of training, and of shrinking, that can have come by this one."""


class AutoProbe(AutoJob):
    starts: int
    sample: int
    policies: int
    shard: int
    shards: int


class RunMPC(OnProblem):
    closed_loop: ClosedLoop
    seed: int
    numbers: tuple[int, int] = (0, 0)
    scenario: Scenario | None = None


class Structure(OnProblem):
    bifurcation: Bifurcation | None
    parametrizations: list[str]
    embeddings: list[tuple[str, EmbeddingSettings]]
    doubts: list[str]
    has_claims: bool


class Summarize(OnProblem):
    controllers: list[Label]
    observers: list[ObserverLabel]
    scenarios: list[tuple[str, Scenario]]


class Study(OnProblem):
    study: str
    settings: Studies
    seed: int


class Figures(Job):
    topic: str


class Tables(Job):
    systems: list[str]


class Report(Tables):
    config: str
    """As JSON text, which keeps its order."""
