"""Choosing a discretization that is accurate where the MPC goes, and storing the choice."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.files import atomic, read_json, write_json
from manifold_mpc.model.checks.table_size import check_tables_for_scheme
from manifold_mpc.model.integrators.schemes import LADDER, Accuracy, Scheme
from manifold_mpc.model.model import Model
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.mpc.back_off import BackOffs
from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.ocp.transcription import Transcription
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.mpc.solvers.derivatives import compile_derivatives
from manifold_mpc.mpc.solvers.selection import select_solver

_SOLVES_WORTH_COMPILING = 500


def choose_scheme(model: Model, pilots: int = 16) -> Scheme:
    """Returns the cheapest scheme that is accurate in the sampling box and along pilot solves.

    The box alone is not enough: a plant may be mild there and stiff where its trajectories go.
    """
    if not model.problem.ode:
        check_tables_for_scheme(model, Scheme())
        return Scheme()
    rng = np.random.default_rng(0)
    probes = list(Scaling(model).at_initial_states(model))
    scheme = _cheapest(model, probes)
    if not pilots:
        return scheme
    corners = np.where(rng.random((pilots, model.box.shape[1])) < 0.5, *model.box)
    corners = corners[: 0 if model.reachable else None]
    points = np.vstack([np.unique(corners, axis=0), model.draw(rng, pilots)])[:pilots]
    for _ in range(2):  # a scheme that is too coarse misleads the first pilots
        with MPC(model, scheme) as mpc:
            for point in points:
                solution = mpc.solve(point)
                if solution.status.startswith("cut off"):
                    break
                x, u = (
                    (solution.states[:-1], solution.policy)
                    if solution.solved
                    else _drift(mpc, point)
                )
                path = x, u, np.tile(model.split(point)[1], (len(x), 1))
                probes = [np.vstack(pair) for pair in zip(probes, path, strict=True)]
        before = scheme
        scheme = _cheapest(model, probes)
        if scheme == before:
            break
    return scheme


def _drift(mpc: MPC, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simulates the plant from an initial state that a coarse scheme may have left unsolved."""
    model, scaling = mpc.model, mpc.scaling
    plant = Plant(model)
    x, p, _ = model.split(point[None])
    u = scaling.u_centre[None]
    states: list[np.ndarray] = []
    while len(states) < model.horizon and (abs(x - scaling.x_centre) < 6 * scaling.x_scale).all():
        states.append(x)
        x = plant(x, u, p)
    return np.vstack(states), np.tile(u, (len(states), 1))


def _cheapest(model: Model, probes: list[np.ndarray]) -> Scheme:
    settings = model.problem.integrator
    accuracy = Accuracy(model, *probes)
    allowed = [each for each in LADDER if settings.method in ("auto", each.method)]
    if model.is_large and not model.values and settings.method == "auto" and not settings.substeps:
        allowed = [each for each in allowed if each.inner_points]  # RK4's derivatives fill in
    if settings.substeps:
        allowed = [Scheme(allowed[0].method, settings.substeps)]
    # A substep must end wherever a delayed input changes.
    least = len(model.parts)
    allowed = list(dict.fromkeys(Scheme(s.method, max(s.substeps, least)) for s in allowed))
    if scheme := accuracy.first_within(allowed):
        check_tables_for_scheme(model, scheme)
        return scheme
    raise UserError(accuracy.advice(allowed[-1]))


def prepare(
    problem: Problem, record: Path, library: Path, back_offs: BackOffs | None = None
) -> None:
    """Writes the scheme, any back-offs, and the compiled derivatives.

    `library` is empty if there are no compiled derivatives.
    """
    model = Model(back_offs.applied_to(problem) if back_offs else problem)
    scheme = choose_scheme(model)
    code, note = _derivatives(model, scheme)
    with atomic(library) as file:
        file.write(code)
    kept = back_offs and back_offs.model_dump()
    write_json(record, {"scheme": asdict(scheme), "note": note, "back_offs": kept})


def _derivatives(model: Model, scheme: Scheme) -> tuple[bytes, str | None]:
    """Returns the compiled derivatives if the solver uses any, and a note if compiling failed."""
    formulations = Formulations(Transcription(model, Scaling(model), scheme))
    if not (model.problem.solver.compile and select_solver(formulations).uses_derivatives):
        return b"", None
    try:
        return compile_derivatives(formulations), None
    except CompilerError as error:
        return b"", f"The solver's derivatives are interpreted, which is slower: {error}."


@contextmanager
def temporary_mpc(model: Model, scheme: Scheme, solves: int) -> Iterator[MPC]:
    """Gives an MPC for about so many solves, with compiled derivatives if that saves time."""
    code = _derivatives(model, scheme)[0] if solves >= _SOLVES_WORTH_COMPILING else b""
    with TemporaryDirectory() as folder:
        library = Path(folder) / "derivatives.so"
        library.write_bytes(code)
        with MPC(model, scheme, library if code else None) as mpc:
            yield mpc


def prepared_back_offs(record: Path) -> BackOffs | None:
    """Returns the back-offs that `prepare` was given."""
    kept = read_json(record).get("back_offs")
    return BackOffs(**kept) if kept else None


def open_mpc(problem: Problem, record: Path, library: Path) -> MPC:
    """Returns the MPC for the two files that `prepare` wrote."""
    scheme = Scheme(**read_json(record)["scheme"])
    if back_offs := prepared_back_offs(record):
        problem = back_offs.applied_to(problem)
    return MPC(Model(problem), scheme, library if library.stat().st_size else None)
