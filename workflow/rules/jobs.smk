# One rule for each stage. All that the rules have in common is here.


def make_rule(each):
    """A function and not a loop's body, as `shell` is evaluated only when a job starts."""

    rule:
        name:
            each.name
        input:
            **each.input,
            now=newer_if_stale(each),
        output:
            **each.output,
        log:
            LOGS / each.log,
        wildcard_constraints:
            **each.only,
        priority: each.priority
        localrule: each.local
        conda:
            "../../envs/environment.yaml"
        threads: 1
        resources:
            mem_mb=needs.memory(each.script),
            runtime=needs.minutes(each.script),
        params:
            job=settings(each.script),
        shell:
            each.command


for declared in STAGES:
    make_rule(declared)
