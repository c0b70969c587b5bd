"""How far a run has come, by stage, and how long the rest may take."""

from collections import Counter
from collections.abc import Iterator, Mapping

# The rules of each stage, with the seconds that a job takes on the reactor.
_STAGES: dict[str, dict[str, float]] = {
    "policies": {
        "choose_back_offs": 20,
        "prepare": 6,
        "solve": 2,
        "merge_shards": 1,
        "import_policies": 2,
        "choose_sensors": 8,
        "parametrize": 1,
    },
    "fits": {"embed": 2, "fit": 3, "refine": 30, "assemble_observer": 1},
    "auto": {"solve_validation_set": 10, "auto_train": 6, "auto_falsify": 2, "auto_choose": 1},
    "verdicts": {
        "solve_test_set": 12,
        "run_robust_mpc": 20,
        "assemble_controller": 3,
        "run_mpc": 4,
        "closed_loop": 1,
    },
    "report": {"study": 6, "figures": 5},
}
_STAGE_OF = {rule: stage for stage, rules in _STAGES.items() for rule in rules}


def _usual(rule: str) -> float:
    return _STAGES[_STAGE_OF.get(rule, "report")].get(rule, 1.5)


class TimeRemaining:
    """Counts a run's finished jobs, and estimates the time that the others will take."""

    def __init__(self, jobs: Mapping[str, int], now: float) -> None:
        self._jobs = {rule: count for rule, count in jobs.items() if rule not in ("all", "total")}
        self._done: Counter[str] = Counter()
        self._spent: dict[str, float] = dict.fromkeys(self._jobs, 0.0)
        self._running: dict[int, tuple[str, float]] = {}
        self._began = now

    def started(self, job: int, rule: str, now: float) -> None:
        """Notes when a job started."""
        if rule in self._jobs:
            self._running[job] = (rule, now)

    def ended(self, job: int, now: float) -> None:
        """Notes when a job finished."""
        if job in self._running:
            rule, began = self._running.pop(job)
            self._done[rule] += 1
            self._spent[rule] += now - began

    def stages(self) -> Iterator[tuple[str, int, int]]:
        """Yields each stage with the number of its finished jobs, and of all its jobs."""
        for stage in _STAGES:
            if rules := [rule for rule in self._jobs if _STAGE_OF.get(rule, "report") == stage]:
                yield stage, sum(self._done[r] for r in rules), sum(self._jobs[r] for r in rules)

    def seconds_left(self, now: float) -> float | None:
        """Returns the estimated time left, or None before any job has finished.

        A rule's jobs take as long as they have so far, and others are scaled from the usual times.
        It is rough, as nobody knows beforehand how many rounds `auto` will need.
        """
        if not self._done:
            return None
        spent = sum(self._spent.values())
        usual = sum(_usual(rule) * count for rule, count in list(self._done.items()))
        slowdown = (spent + 10) / (usual + 10)
        each = {
            rule: (self._spent[rule] + slowdown * _usual(rule)) / (self._done[rule] + 1)
            for rule in self._jobs
        }
        work = sum(each[rule] * (count - self._done[rule]) for rule, count in self._jobs.items())
        under_way = [(now - began, each[rule]) for rule, began in list(self._running.values())]
        at_once = (spent + sum(age for age, _ in under_way)) / max(now - self._began, 1e-3)
        return (work - sum(min(age, 0.9 * whole) for age, whole in under_way)) / max(at_once, 1)


def in_words(seconds: float | None) -> str:
    """Returns the time left as a rounded phrase."""
    if seconds is None:
        return "starting"
    if seconds < 55:
        return f"about {max(1, round(seconds / 5)) * 5} s left"
    return f"about {round(seconds / 60)} min left"
