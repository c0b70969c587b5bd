# The rounds of `auto`: train a network, look for counterexamples, and train again with them.
# Every round is planned. Once the goal holds, the jobs of the later rounds have nothing to do.


rule solve_validation_set:
    """Solve the MPC for one shard of the validation set, and keep its runs as demonstrations."""
    input:
        mpc=MPC,
        outdated=if_outdated("solve_validation_set"),
    output:
        validation_set=SYSTEM / "mpc/validation_set/{shard}.npz",
        demonstrations=SYSTEM / "mpc/demonstrations/{shard}.npz",
    log:
        LOGS / "{system}/solve_validation_set/{shard}.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("solve_validation_set"),
        runtime=needs.minutes("solve_validation_set"),
    params:
        python=run_script("auto/solve_validation_set.py"),
        settings=settings("solve_validation_set"),
        receipt=receipt_file("solve_validation_set"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --mpc {input.mpc:q}"
        " -- --validation_set {output.validation_set:q}"
        " --demonstrations {output.demonstrations:q}"
        " <<< {params.settings:q}"


rule auto_train:
    """Train the network for one round, or distil it into a smaller one."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        mpc=if_modelled(MPC),
        validation_set=mpc_shards("validation_set"),
        demonstrations=mpc_shards("demonstrations"),
        settling_set=if_robust(SETTLING_SET),
        robust_runs=if_robust(mpc_shards("robust/validation_set")),
        earlier_networks=earlier_networks,
        falsifications=earlier_falsifications,
        embedding=embedding_of_first_round,
        outdated=if_outdated("auto_train"),
    output:
        network=PARAMETRIZATION / "auto/{controller}/{round}-network.npz",
    log:
        LOGS / "{system}/{parametrization}/auto_train/{controller}/{round}.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("auto_train"),
        runtime=needs.minutes("auto_train"),
    params:
        python=run_script("auto/auto_train.py"),
        settings=settings("auto_train"),
        receipt=receipt_file("auto_train"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --mpc {input.mpc:q}"
        " --validation_set {input.validation_set:q} --demonstrations {input.demonstrations:q}"
        " --settling_set {input.settling_set:q} --robust_runs {input.robust_runs:q}"
        " --earlier_networks {input.earlier_networks:q} --falsifications {input.falsifications:q}"
        " --embedding {input.embedding:q}"
        " -- --network {output.network:q}"
        " <<< {params.settings:q}"


rule auto_falsify:
    """Search one shard of new initial states for counterexamples, and label them with the MPC."""
    input:
        dataset=PARAMETRIZATION / "dataset.npz",
        mpc=if_modelled(MPC),
        validation_set=mpc_shards("validation_set"),
        demonstrations=mpc_shards("demonstrations"),
        settling_set=if_robust(SETTLING_SET),
        robust_runs=if_robust(mpc_shards("robust/validation_set")),
        earlier_networks=earlier_networks,
        falsifications=earlier_falsifications,
        network=PARAMETRIZATION / "auto/{controller}/{round}-network.npz",
        outdated=if_outdated("auto_falsify"),
    output:
        falsification=PARAMETRIZATION / "auto/{controller}/{round}-falsification-{shard}.npz",
    log:
        LOGS / "{system}/{parametrization}/auto_falsify/{controller}/{round}/{shard}.log",
    priority: 3
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("auto_falsify"),
        runtime=needs.minutes("auto_falsify"),
    params:
        python=run_script("auto/auto_falsify.py"),
        settings=settings("auto_falsify"),
        receipt=receipt_file("auto_falsify"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --dataset {input.dataset:q} --mpc {input.mpc:q}"
        " --validation_set {input.validation_set:q} --demonstrations {input.demonstrations:q}"
        " --settling_set {input.settling_set:q} --robust_runs {input.robust_runs:q}"
        " --earlier_networks {input.earlier_networks:q} --falsifications {input.falsifications:q}"
        " --network {input.network:q}"
        " -- --falsification {output.falsification:q}"
        " <<< {params.settings:q}"


rule auto_choose:
    """Take the network of the best round."""
    input:
        networks=earlier_networks,
        falsifications=earlier_falsifications,
        outdated=if_outdated("auto_choose"),
    output:
        map=PARAMETRIZATION / "auto/{controller}.npz",
    log:
        LOGS / "{system}/{parametrization}/auto_choose/{controller}.log",
    priority: 3
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("auto_choose"),
        runtime=needs.minutes("auto_choose"),
    params:
        python=run_script("auto/auto_choose.py"),
        settings=settings("auto_choose"),
        receipt=receipt_file("auto_choose"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --networks {input.networks:q} --falsifications {input.falsifications:q}"
        " -- --map {output.map:q}"
        " <<< {params.settings:q}"
