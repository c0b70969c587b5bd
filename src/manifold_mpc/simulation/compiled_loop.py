"""The nominal closed loop as one compiled function, which keeps a summary of each run.

The plant, the cost and the constraints are the CasADi functions that the NumPy loop calls, on
several runs at once. They are compiled once for a system, and call any controller's exported C.
"""

import ctypes
from functools import lru_cache
from pathlib import Path

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError, library_for_this_processor, render_c
from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.features.view import View
from manifold_mpc.model.plant import STIFF_STEPS, Plant
from manifold_mpc.progress import log
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs.orbits import cost_weights
from manifold_mpc.simulation.runs import RunStatistics
from manifold_mpc.simulation.tuning import CONVERGENCE, DIVERGENCE
from manifold_mpc.simulation.work import WORK
from manifold_mpc.symbolic.vectorized import FLAGS, vector_source

_ImplicitStep = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_double))


class CompiledLoop:
    """Simulates one system's nominal closed loop with any compiled controller."""

    def __init__(self, evaluator: CostEvaluator, view: View) -> None:
        """Raises CompilerError if the loop cannot be compiled and loaded here."""
        self._model = model = evaluator.model
        self._plant = Plant(model)
        functions = _loop_functions(evaluator, view) | _cost_functions(evaluator)
        self._step_operations = sum(each.n_instructions() for each in functions.values())
        functions["explicit_step"] = self._plant.explicit_step.function
        if is_ode := bool(model.problem.ode):
            functions["hand_over"] = model.hand_over
        if sum(each.n_instructions() for each in functions.values()) > WORK.max_compiled_operations:
            raise CompilerError("the model would take too long to compile")
        source = render_c(
            Path(__file__).with_suffix(".c.j2"),
            functions=vector_source(**functions),
            model=model,
            is_ode=is_ode,
            n_state=functions["observe"].nnz_in(0),
            n_x_star=len(view.variables),
            state_ranges=evaluator.point_ranges(),
            at_end=evaluator.at_end,
            averages=evaluator.averages,
            convergence=CONVERGENCE,
            stiff_steps=STIFF_STEPS,
        )
        self._run = library_for_this_processor(source, *FLAGS).run

    def __call__(
        self, controller: NativeController, states: np.ndarray, steps: int
    ) -> RunStatistics:
        """Simulates `steps` steps from each of these loop states."""
        model, states = self._model, np.ascontiguousarray(states, float)
        widths = [1, 1, 1, len(model.rows), model.n_x, model.n_x, states.shape[1]]
        summaries, counts = np.empty((len(states), sum(widths))), np.zeros(3, np.int64)
        weights = np.column_stack(cost_weights(steps))
        errors: list[BaseException] = []

        def implicit_step(pointer: "ctypes._Pointer[ctypes.c_double]") -> int:
            try:
                row = np.ctypeslib.as_array(pointer, (1, model.n_x + model.n_u + model.n_p))
                x, u, p = np.split(row, np.cumsum([model.n_x, model.n_u]), axis=1)
                x[:] = self._plant.implicit_step(x, u, p)
            except BaseException as error:  # ctypes would print it and go on
                errors.append(error)
            return len(errors)

        if self._run(
            controller.library().control_rows,
            _ImplicitStep(implicit_step),
            len(states),
            int(steps),
            int(steady_state.tail_start(steps + 1)),
            weights.ctypes,
            states.ctypes,
            summaries.ctypes,
            counts.ctypes,
        ):
            raise errors[0]
        cost, horizon_cost, average, *others = np.split(summaries, np.cumsum(widths[:-1]), axis=1)
        prices = [
            WORK.step + self._step_operations + WORK.weight_byte * controller.table_bytes,
            self._plant.explicit_step.function.n_instructions(),
            WORK.implicit_step,
        ]
        fields: list = [cost[:, 0], horizon_cost[:, 0], average[:, 0], *others, counts @ prices]
        return RunStatistics(*fields)


@lru_cache(maxsize=8)
def compiled_loop(evaluator: CostEvaluator, view: View) -> CompiledLoop | None:
    """Returns the system's compiled loop, or None if it cannot be compiled."""
    try:
        return CompiledLoop(evaluator, view)
    except CompilerError as error:
        log.info(f"The closed loop is simulated in NumPy, as {error}.")
        return None


def _function(arguments: list[ca.SX], *values: ca.SX) -> ca.Function:
    return ca.Function("part", arguments, [ca.densify(ca.vertcat(*values))], {"cse": True})


def _loop_functions(evaluator: CostEvaluator, view: View) -> dict[str, ca.Function]:
    """Returns the functions of a loop state, which is a point followed by any history."""
    model, history = evaluator.model, view.history
    width, n_x = model.box.shape[1], model.n_x
    n_memory = len(view.variables) - len(view.appended) if history else 0
    state, u = ca.SX.sym("state", width + n_memory), ca.SX.sym("u", model.n_u)
    x_next, entries = ca.SX.sym("next", n_x), ca.vertsplit(state)
    x, p = state[:n_x], ca.vertcat(ca.SX(0, 1), *entries[n_x : n_x + model.n_p])

    memory = entries[width:]
    measured = memory if history else ca.vertsplit(view.symbolic(x, p))
    x_star = [*measured, *[entries[place] for place in view.appended]]
    if view.turns is not None:
        for j, (start, period) in enumerate(view.turns.T):
            if period:
                x_star[j] = x_star[j] - period * ca.floor((x_star[j] - start) / period)

    following = [x_next, p, *([u] if model.appends_previous else [])]
    if history:
        depth, n_y = history["depth"], len(history["measure"])
        earlier_y, earlier_u = memory[: depth * n_y], memory[(depth + 1) * n_y : -1 - model.n_u]
        length = ca.fmin(memory[-1] + 1, depth)
        following += [view.symbolic(x_next, p), *earlier_y, u, *earlier_u, length]

    limits = DIVERGENCE.distance * evaluator.point_ranges(relevant=True)
    near = ca.fabs(state[:width] - model.box[0]) < limits
    last = model.split(np.arange(width))[2].tolist()
    return {
        "observe": _function([state], *x_star),
        "advance_loop": _function([state, u, x_next], *following),
        "has_diverged": _function([state], ca.sum1(near) < width),
        "input_before": _function([state, u], state[last] if model.problem.previous_input else u),
    }


def _cost_functions(evaluator: CostEvaluator) -> dict[str, ca.Function]:
    """Returns the cost and the constraints of one step, and the cost that the last step adds."""
    model = evaluator.model
    x, u, p = model.x, model.u, model.p
    x_next, before = ca.SX.sym("next", model.n_x), ca.SX.sym("before", model.n_u)
    stage, penalty, final_penalty, *excess = ca.vertsplit(
        evaluator.step.function(x, u, p, x_next, before)
    )
    terminal = evaluator.terminal.function(x_next, p)
    return {
        "stage": _function([x, u, p, x_next, before], stage + penalty, *excess),
        "ending": _function([x, u, p, x_next, before], terminal + final_penalty),
    }
