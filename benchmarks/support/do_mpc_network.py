"""do-mpc's approximate MPC, trained on the first control inputs of a policies.csv."""

import csv
import pickle
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from audit.plant import Controller
from audit.problem import Problem
from audit.mpc_runs import digest
from support.command_line import quietly

EPOCHS = 1000  # the one setting that do-mpc has no default for


def training_rows(problem: Problem, policies: Path) -> tuple[np.ndarray, np.ndarray]:
    with policies.open(encoding="utf-8", newline="") as file:
        rows = [r for r in csv.DictReader(file) if (r["split"], r["status"]) == ("train", "solved")]
    names = [*problem.states, *problem.given, *problem.previous]
    points = np.array([[float(row[name]) for name in names] for row in rows])
    return points, np.array([[float(row[f"{u}_0"]) for u in problem.inputs] for row in rows])


def untrained(x_box: np.ndarray, u_box: np.ndarray) -> Any:
    """ApproxMPC takes only sizes and bounds from its MPC, so that has no dynamics or cost."""
    import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (x_box.shape[1], 1))
    model.set_variable("_u", "u", (u_box.shape[1], 1))
    model.set_rhs("x", x)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 1, 1
    mpc.set_objective(lterm=ca.DM(0), mterm=ca.DM(0))
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = x_box
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = u_box
    network = do_mpc.approximateMPC.ApproxMPC(mpc)
    network.setup()
    return network


def train(network: Any, points: np.ndarray, inputs: np.ndarray, epochs: int) -> None:
    from do_mpc.approximateMPC import Trainer

    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "policies" / "data_policies_opt.pkl"
        data.parent.mkdir()
        data.write_bytes(pickle.dumps({"x0": points, "u0": inputs}))
        trainer = Trainer(network)
        trainer.settings.dataset_name, trainer.settings.n_epochs = "policies", epochs
        trainer.settings.data_dir = trainer.settings.results_dir = folder
        trainer.setup()
        trainer.default_training()


def trained(problem: Problem, policies: Path, cache: Path, epochs: int = EPOCHS) -> Controller:
    """Returns do-mpc's network, trained on the policies. Its weights are kept in `cache`."""
    import torch

    points, inputs = training_rows(problem, policies)
    seen = np.vstack([points, problem.box])
    u_box = np.where(
        np.isfinite(problem.u_bounds), problem.u_bounds, [inputs.min(0), inputs.max(0)]
    )
    x_box = np.array([seen.min(axis=0), seen.max(axis=0)])
    key = digest(*(part.tobytes() for part in (points, inputs, x_box, u_box)))
    weights = cache / f"do-mpc-{problem.name}-{epochs}-{key}.pth"
    torch.manual_seed(0)
    with quietly():
        network = untrained(x_box, u_box)
        if weights.exists():
            network.load_from_state_dict(weights)
        else:
            train(network, points, inputs, epochs)
            network.save_to_state_dict(weights)
    return lambda at: network.make_step(at).reshape(len(at), problem.nu).astype(float)
