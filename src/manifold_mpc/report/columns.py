"""The tables and their columns. Columns may be added, but none is ever renamed or removed."""

_CONTROLLER = "system parametrization controller"
_SWEEP = "policies definition dimension repeat"
_TABLES = {
    "verdicts": (
        f"{_CONTROLLER} verdict reason cost_ratio worst_cost_ratio overstep offset spectral_radius "
        "locally_stable c_gap starts infeasible unsolved set_aside steps mpc_runs sample share "
        "share_bound limits_bound confidence start rank recommended chain_runs chain_sample "
        "chain_lost chain_cost_ratio chain_set_point_error chain_share_bound false_alarms "
        "excluded chain_warm_up limits_starts"
    ),
    "limits": (
        f"{_CONTROLLER} constraint quantity side limit worst worst_at_samples violation back_off "
        "soft between_samples time plant estimator initial_state references parameters uncertain"
    ),
    "margins": f"{_CONTROLLER} constant nominal side holds_to fails_at fault mpc_fails",
    "policy_mse": f"{_CONTROLLER} split input step mse variance {_SWEEP}",
    "inverse_mse": "system parametrization observer split variable mse points variance",
    "closed_loop": (
        f"{_CONTROLLER} cost_ratio worst_cost_ratio max_violation settled_offset diverged starts "
        f"cost mpc_cost mpc_max_violation rank {_SWEEP} dropped redrawn"
    ),
    "controllers": (
        f"{_CONTROLLER} status rank recommended first_move_mse c_precision c_table_bytes {_SWEEP} "
        "weights"
    ),
    "latency": f"{_CONTROLLER} c_seconds python_seconds mpc_seconds mpc_solver mpc_worst_seconds",
    "phi_r2": f"{_CONTROLLER} coordinate r2",
    "embeddings": "system parametrization embedding eigenvector eigenvalue residual selected",
    "law": "system parametrization embedding dimension one_dimensional_error "
    "dimension_may_be_higher",
    "sensors": "system sensors count error method parametrization price chosen",
    "modes": "system mode eigenvalue_real eigenvalue_imaginary hankel_singular_value",
    "claims": "system claim measured rule verdict control",
    "warm_start": f"{_CONTROLLER} situation start iterations seconds cost worse_optima solves",
    "sparse_feedback": (
        f"{_CONTROLLER} strategy interval cost_ratio worst_cost_ratio max_violation diverged"
    ),
    "policy_observer": (
        f"{_CONTROLLER} measured history measurement_noise state_noise cost_ratio worst_cost_ratio "
        "diverged policies"
    ),
    "constraints": (
        f"{_CONTROLLER} method state_noise max_violation violating_runs starts intervention_share "
        "infeasible_steps cost_ratio seconds_per_step"
    ),
    "guarantees": (
        f"{_CONTROLLER} starts successes confidence margin lower_bound too_costly violating "
        "mpc_violating worst_cost_ratio"
    ),
}
COLUMNS = {name: columns.split() for name, columns in _TABLES.items()}
