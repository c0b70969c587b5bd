"""A controller's loop along a log: in its exported C, or in Python if that cannot be compiled."""

import ctypes
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from manifold_mpc.commissioning.replay.signals import Signals, input_spans
from manifold_mpc.commissioning.replay.tuning import INPUTS
from manifold_mpc.compiler import CompilerError, render_c
from manifold_mpc.export.c.source import generate_c
from manifold_mpc.export.saved import invalid_c_names
from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.feedback import INFEASIBLE, OUTSIDE, RESTARTED
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.layers import remembered_heads
from manifold_mpc.runtime.memory import Memory

_CLOSE_ENOUGH = (INPUTS.tolerance / 3) ** 2  # the misfit below which no integrator is moved


@dataclass(frozen=True)
class Run:
    """What the loop did at each sample. Where it could not start, there is status -1 and NaN."""

    status: np.ndarray
    """It has at least the flags OUTSIDE, INFEASIBLE and RESTARTED."""
    u: np.ndarray
    """The control inputs that it gave. NaN where it only followed the plant."""
    x: np.ndarray
    """x*, without the integrators' offsets."""
    trim: np.ndarray
    """Those offsets."""
    in_band: np.ndarray
    """Whether each tracking error is within its integrator's band. Outside, the offset is reset."""
    residuals: np.ndarray
    stuck: np.ndarray


class LogLoop:
    """Runs a controller's loop on logged readings, and tells it the inputs that were applied."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.spans = controller, input_spans(controller)
        interface, estimator = controller.parts.interface, controller.parts.estimator
        self.trims = np.zeros((0, len(controller.variables)))
        """(set points, n_x*): one where an integrator's offset is added to x*."""
        if estimator:
            self.trims = np.pad(estimator.trims, [(0, 0), (interface.n_observed, 0)])
        self.notes: list[str] = []
        self._native: NativeController | None = None
        try:
            self._native = self._compiled()
        except CompilerError as error:
            self.notes.append(f"The loop ran in Python, which is much slower than C: {error}.")

    def law(self, x: np.ndarray) -> np.ndarray:
        """Returns the control input for each row of x*."""
        return (self._native or self.controller)(x)

    def run(
        self, signals: Signals, follows: np.ndarray | None = None, search: np.ndarray | None = None
    ) -> Run:
        """Runs the loop. At the samples `follows`, by default the manual ones, it gives no input.

        An integrator never forgets an error, so at each sample it may be moved by its `search`
        step, if that brings the control input closer to the applied one.
        """
        count = len(signals)
        run = Run(
            status=np.full(count, -1, np.intc),
            u=np.full(signals.u.shape, np.nan, "f4"),
            x=np.full((count, len(self.controller.variables)), np.nan),
            trim=np.zeros((count, len(self.trims))),
            in_band=np.zeros((count, len(self.trims)), bool),
            residuals=np.full(signals.y.shape, np.nan, "f4"),
            stuck=np.zeros(signals.y.shape, bool),
        )
        follows = signals.manual if follows is None else follows
        search = np.zeros(run.trim.shape) if search is None else search
        if not self._native:
            self._run_in_python(run, signals, follows, search)
            return run
        with np.errstate(over="ignore"):
            logged = [signals.y.astype("f4"), signals.r, signals.u.astype("f4")]
        given = map(np.ascontiguousarray, (signals.starts, follows, *logged, self.spans, search))
        arrays = [*given, *vars(run).values()]
        self._native.library().run_along(ctypes.c_long(count), *[array.ctypes for array in arrays])
        return run

    def _compiled(self) -> NativeController:
        controller, settings = self.controller, self.controller.settings
        if names := invalid_c_names(controller):
            raise CompilerError(f"{names[0]!r} is not a valid name in C")
        code = generate_c(
            "native",
            controller,
            np.array(settings.get("examples", controller.parts.interface.region)),
            settings.get("c_precision"),
            estimator_precision=settings.get("c_estimator_precision"),
        )
        driver = render_c(
            Path(__file__).with_suffix(".c.j2"),
            trims=self.trims,
            tunable=len(controller.tunable),
            has_estimator=controller.parts.estimator is not None,
            close_enough=_CLOSE_ENOUGH,
        )
        return NativeController(controller, replace(code, source=code.source + driver))

    def _run_in_python(
        self, run: Run, signals: Signals, follows: np.ndarray, search: np.ndarray
    ) -> None:
        controller, parts = self.controller, self.controller.parts
        estimator = parts.estimator
        memory = Memory(parts.interface, estimator, count=1)
        heads = np.zeros(remembered_heads(parts.layers), np.int8)
        for k, (y, r, applied) in enumerate(zip(signals.y, signals.r, signals.u, strict=True)):
            if signals.starts[k] or follows[k]:
                heads[:] = 0
            if signals.starts[k]:
                memory = Memory(parts.interface, estimator, count=1)
            if not memory.started:
                try:
                    controller.start().follow(y, r[: len(r) - len(controller.tunable)], applied)
                except ValueError:  # the first readings are not valid
                    continue
                if follows[k]:
                    memory.past[:] = applied
            x = memory.update(y[None], r[None], integrating=not follows[k])[0]
            if not np.isfinite(x).all():
                continue
            run.x[k], run.trim[k] = np.append(memory.own, memory.known), memory.trim[0]
            run.status[k], run.in_band[k] = 0, memory.waited[0] > 0
            if estimator:
                run.residuals[k], run.stuck[k] = memory.sensors.residual[0], memory.sensors.stuck[0]
                run.status[k] += RESTARTED * (estimator.reports_faults and memory.restarted[0])
            if not follows[k]:
                run.u[k] = parts.control_in_loop(x, heads) if heads.size else controller(x)
                run.status[k] += INFEASIBLE if parts.input_set and not controller.has_move(x) else 0
                self._search(memory, run.x[k], applied, steps=search[k])
            memory.record_input(applied[None])
        ran = run.status >= 0
        run.x[ran] = wrapped(run.x[ran], parts.interface.turns)
        run.status[ran] += OUTSIDE * (parts.outside_variables(run.x[ran]) >= 0)

    def _search(
        self, memory: Memory, x: np.ndarray, applied: np.ndarray, steps: np.ndarray
    ) -> None:
        """Moves each integrator by its step, if that brings the input closer to `applied`."""
        for i in np.flatnonzero((steps > 0) & (memory.waited[0] > 0)):
            trims = np.tile(memory.trim, (3, 1))
            trims[:, i] += [0, steps[i], -steps[i]]
            misfits = (((self.law(x + trims @ self.trims) - applied) / self.spans) ** 2).sum(axis=1)
            if misfits[0] > _CLOSE_ENOUGH:
                memory.trim = trims[None, misfits.argmin()]
