"""Training through the closed loop, against closed forms and finite differences."""

import numpy as np
import pytest
import torch
from helpers import SCALAR, interface_of, mpc_of, rod
from scipy.integrate import solve_ivp
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from training.training_helpers import demonstrations_of, network_of

from manifold_mpc import Controller
from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.sampling import History
from manifold_mpc.features.view import View
from manifold_mpc.nn.architecture import random_layers
from manifold_mpc.nn.perceptron import GatedPerceptron, Perceptron
from manifold_mpc.runtime.layers import Affine, Relu
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.low_cost_states import LowCostStates
from manifold_mpc.training.fit import closed_loop
from manifold_mpc.training.fit.fused_rollout import FusedRollout, can_fuse
from manifold_mpc.training.fit.imitation import imitate
from manifold_mpc.training.fit.policy_network import untrained_body
from manifold_mpc.training.fit.rollout import Dynamics, roll_out
from manifold_mpc.training.fit.simulator import Rollouts
from manifold_mpc.training.fit.step import Step

PENDULUM = {
    "states": {"a": {"sample": [-1, 1], "bounds": [-0.5, 0.5]}, "w": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5], "step_weight": 0.3}},
    "ode": {"a": "w", "w": "sin(a) + u"},
    "dt": 0.2,
    "horizon": 3,
    "cost": {"stage": "a^2 + w^2 + u^2", "terminal": "5 * a^2"},
}


def step_of(settings, view=None, n_features=None):
    mpc = mpc_of(settings)
    model = mpc.model
    view = View(model, view or list(model.problem.states))
    network = network_of(n_features or len(view.variables), model.n_u, len(model.rows))
    step = Step(mpc, CostEvaluator(model), view, network, np.zeros(len(model.rows)))
    return model, view, network, step


@pytest.fixture(scope="module")
def pendulum():
    return step_of(PENDULUM)


def dynamics_of(model, step, max_cotangent=np.inf):
    return Dynamics(step, model.n_u, np.ones(step.n_state), max_cotangent)


def trained(settings, gain, steps=300):
    """A network that imitates u = -gain x, before and after training through the closed loop."""
    (model, view, network, step), rng = step_of(settings), np.random.default_rng(0)
    x, interface = rng.uniform(-1, 1, (300, 1)), interface_of(1, 1, limit=5)
    demonstrations = demonstrations_of(x, -gain * x)
    before = imitate(network, demonstrations, interface, Joint(steps=300), rng)
    loop = NominalLoop(CostEvaluator(model), None, view, interface.region)
    rollouts = Rollouts(step, loop, length=10, mean_cost=0.5, noise=np.zeros(2))
    region = FeasibleRegion(model, x, np.ones(300, bool))
    low_cost = LowCostStates(model, region, x, rollouts.mean_cost, rng)
    curriculum = Curriculum(model, region, demonstrations, x[:0], low_cost, rng)
    settings = closed_loop.ClosedLoopSettings(steps, rate=3e-3, imitation_ratio=0)
    after = closed_loop.train(
        before, rollouts, curriculum, demonstrations, interface, settings, rng
    )
    return [Controller(each.layers, interface, {}) for each in (before, after)]


@pytest.mark.slow
def test_training_through_the_loop_finds_the_riccati_gain():
    x = np.linspace(0.3, 0.9, 5)[:, None]
    before, after = trained(SCALAR, 0.3)
    assert before(x) / x == pytest.approx(-0.3, abs=0.02)
    assert after(x) / x == pytest.approx((1 - 5**0.5) / 2, abs=0.03)


@pytest.mark.slow
def test_the_penalty_keeps_a_constraint_that_imitation_violates():
    x = np.linspace(-1, 1, 201)[:, None]
    before, after = trained(SCALAR | {"constraints": [{"expression": "u^4 <= 0.4^4"}]}, 0.6, 500)
    assert np.abs(before(x)).max() > 0.55
    assert 0.37 < np.abs(after(x)).max() <= 0.4


@pytest.mark.parametrize("settings", [PENDULUM, rod(20, horizon=2)], ids=["small", "large"])
@pytest.mark.slow
def test_the_gradient_of_a_rollout_against_finite_differences(settings):
    (model, view, network, step), rng = step_of(settings), np.random.default_rng(1)
    body, points = Perceptron(network.body).double(), model.draw(rng, 8)
    state = np.pad(points, ((0, 0), (0, step.n_extra)))
    noise = 1e-3 * rng.standard_normal((6, 8, model.n_x + len(view.noise) + model.n_p))

    def loss():
        stages, terminal = roll_out(body, dynamics_of(model, step), state, noise)
        assert settings is not PENDULUM or stages[:, :, 1].sum() > 0  # the penalty takes part
        return stages.sum() + terminal.sum()

    gradient = parameters_to_vector(torch.autograd.grad(loss(), list(body.parameters())))
    weights = parameters_to_vector(body.parameters()).detach()
    for direction in torch.from_numpy(rng.standard_normal((3, len(weights)))):
        values = []
        for size in (1e-7, -1e-7):
            vector_to_parameters(weights + size * direction, body.parameters())
            values.append(loss().item())
        assert (gradient @ direction).item() == pytest.approx((values[0] - values[1]) / 2e-7, 1e-4)


@pytest.mark.parametrize(
    ("tail", "max_cotangent", "heads"),
    [(0, np.inf, 1), (5, np.inf, 1), (5, 3.0, 1), (0, np.inf, 3)],
)
@pytest.mark.slow
def test_the_hand_written_backward_pass_against_autograd(pendulum, tail, max_cotangent, heads):
    (model, view, _, step), rng = pendulum, np.random.default_rng(1)
    layers = untrained_body([2, 19, 3, 5, 4], rng, bottleneck=1, heads=heads)
    body = Perceptron(layers) if heads == 1 else GatedPerceptron(layers)
    state = np.pad(model.draw(rng, 16), ((0, 0), (0, step.n_extra)))
    noise = 1e-3 * rng.standard_normal((6, 16, model.n_x + len(view.noise)))
    weights, first_heads = torch.from_numpy(rng.random((6, 16, 2))), rng.integers(-1, heads, 16)
    dynamics, found = dynamics_of(model, step, max_cotangent), []
    assert can_fuse(body, step, runs=16)
    assert not can_fuse(Perceptron(random_layers([2, 7, 1], Relu(), rng)), step, runs=16)
    for run in (roll_out, FusedRollout(body, dynamics, noise.shape)):
        stages, terminal = run(body, dynamics, state, noise, tail, first_heads)
        loss = (weights * stages).sum() + (weights[0] * terminal).sum()
        gradients = torch.autograd.grad(loss, list(body.parameters()))
        found.append([loss.item(), *torch.cat([each.ravel() for each in gradients]).tolist()])
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-6 * np.abs(found[0][1:]).max())


def bias_gradient(settings, x, steps, tail=0, max_cotangent=np.inf):
    """The gradient of the summed costs at b, for the law u = b at b = 0."""
    model, _, _, step = step_of(settings)
    body = Perceptron([Affine(np.zeros((1, 1)), np.zeros(1))]).double()
    dynamics, noise = dynamics_of(model, step, max_cotangent), np.zeros((steps, len(x), 2))
    with np.errstate(all="ignore"):
        stages, _ = roll_out(body, dynamics, np.array(x, float)[:, None], noise, tail)
        cost = stages[:, :, 0].nan_to_num(0).sum()
        return torch.autograd.grad(cost, body.dense_layers()[0].bias)[0].item()


def test_a_tail_prices_the_state_at_which_a_rollout_ends():
    """x = 1 is at rest. Raising u at one step raises all later x by 1, 1/2, 1/4, and so on."""
    lag = SCALAR | {"next": {"x": "x / 2 + 1 / 2 + u"}, "cost": {"stage": "x^2"}}
    assert bias_gradient(lag, [1], steps=3) == pytest.approx(2 * (1.5 + 1 + 0))
    assert bias_gradient(lag, [1], steps=3, tail=40) == pytest.approx(2 * (2 + 2 + 2))


def test_a_rollout_that_blows_up_or_is_not_finite_does_not_own_the_gradient():
    """Over two steps the gradient of x^2 at the first input is 2 x, and none at the second."""
    plant = SCALAR | {"cost": {"stage": "x^2 + 1e-12 * sqrt(x + 2)"}}
    assert bias_gradient(plant, [0.1, 30], steps=2) == pytest.approx(60.2)
    assert 0.2 < bias_gradient(plant, [0.1, 30], steps=2, max_cotangent=1) < 1.2
    assert bias_gradient(plant, [0.1, -5], steps=2) == pytest.approx(0.2)


def test_the_loss_weighs_a_cheap_rollout_up_and_leaves_noisy_violations_out():
    """Two steps of two rollouts. The first rollout is the one with process noise."""
    stages = torch.tensor([[[2.0, 7], [0.1, 10]], [[0, 0], [0, 0]]], dtype=torch.float64)
    loss, penalty = closed_loop.closed_loop_loss(stages, 0 * stages[0], mean_cost=1, least_cost=0)
    assert penalty.tolist() == [0, 10]
    assert loss.item() == pytest.approx(((1 + 0.5) + (0.05 + 0.5 + 10 * np.log(2))) / 2)


@pytest.mark.slow
def test_the_step_with_a_history_and_a_stiff_plant():
    settings = {
        "states": {"x": {"sample": [-1, 1]}, "fast": {"sample": [-1, 1]}},
        "inputs": {"u": {"bounds": [-5, 5], "step_weight": 2}},
        "previous_input": True,
        "ode": {"x": "sin(fast)", "fast": "1e4 * (u - fast)"},
        "dt": 0.5,
        "horizon": 2,
        "cost": {"stage": "x^2 + u^2"},
    }
    *_, step = step_of(settings, History(measure=["x"], history=1), n_features=5)
    state, output = np.tile([0.2, -0.3, 0.1, 0.2, 0.25, 0.1, 0], (4, 1)), np.full((4, 1), 0.7)
    (found, *_), call = step.forward(state, output, np.zeros((4, 3)))
    truth = solve_ivp(
        lambda _, s: [np.sin(s[1]), 1e4 * (0.7 - s[1])], (0, 0.5), state[0, :2], "Radau", rtol=1e-9
    ).y[:, -1]
    assert found[:7] == pytest.approx([*truth, 0.7, truth[0], 0.2, 0.7, 1], abs=3e-3)
    assert found[-2] == pytest.approx(0.2**2 + 0.7**2 + 2 * 0.6**2)
    cotangent = np.zeros((4, len(found)))
    cotangent[:, 0] = 1  # the next x is about x + sin(u) / 2
    gradient = step.backward(call, cotangent)[0]
    assert gradient[[0, -1]] == pytest.approx([1, np.cos(0.7) / 2], abs=0.02)


def test_a_step_weight_is_paid_from_the_second_input_on():
    *_, step = step_of(SCALAR | {"inputs": {"u": {"bounds": [-5, 5], "step_weight": 10}}})
    first, _ = step.forward(np.array([[1.0, 0, 0]]), np.array([[-0.5]]), np.zeros((1, 2)))
    second, _ = step.forward(first[:, :3], np.array([[-0.2]]), np.zeros((1, 2)))
    assert [first[0, -2], second[0, -2]] == pytest.approx([1.25, 0.25 + 0.04 + 10 * 0.3**2])
