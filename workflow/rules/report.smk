# Figures, tables and the report.


rule figures:
    """Draw one system's figures on one topic."""
    input:
        records=lambda w: records(w.system, w.topic),
        outdated=if_outdated("figures"),
    output:
        folder=report(
            directory(RESULTS / "figures/{system}/{topic}"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="{system}",
            labels={"figure": "{figure}"},
        ),
    log:
        LOGS / "{system}/figures/{topic}.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("figures"),
        runtime=needs.minutes("figures"),
    params:
        python=run_script("report/figures.py"),
        settings=settings("figures"),
        receipt=receipt_file("figures"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --records {input.records:q}"
        " -- --folder {output.folder:q}"
        " <<< {params.settings:q}"


rule toy:
    """Compute and draw the paper's example of the informed metric."""
    input:
        outdated=if_outdated("toy"),
    output:
        folder=report(
            directory(RESULTS / "figures/informed-metric"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="The informed metric",
            labels={"figure": "{figure}"},
        ),
        record=RESULTS / "informed-metric.json",
    log:
        LOGS / "toy.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("toy"),
        runtime=needs.minutes("toy"),
    params:
        python=run_script("report/toy.py"),
        settings=settings("toy"),
        receipt=receipt_file("toy"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " -- --folder {output.folder:q} --record {output.record:q}"
        " <<< {params.settings:q}"


rule tables:
    """Gather the results of all systems in tidy tables. Every table is rewritten whole."""
    input:
        records=all_records(),
        toy=if_in_paper(RESULTS / "informed-metric.json"),
        outdated=if_outdated("tables"),
    output:
        tables=report(
            [RESULTS / f"tables/{name}.csv" for name in COLUMNS],
            caption="../report/table.rst",
            category="Tables",
        ),
        views=[RESULTS / f"tables/{name}.md" for name in COLUMNS],
    log:
        LOGS / "tables.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("tables"),
        runtime=needs.minutes("tables"),
    params:
        python=run_script("report/tables.py"),
        settings=settings("tables"),
        receipt=receipt_file("tables"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --records {input.records:q} --toy {input.toy:q}"
        " -- --tables {output.tables:q} --views {output.views:q}"
        " <<< {params.settings:q}"


rule html_report:
    """Write the report as one self-contained page."""
    input:
        records=all_records(),
        toy=if_in_paper(RESULTS / "informed-metric.json"),
        figures=all_figures(),
        outdated=if_outdated("html_report"),
    output:
        page=report(RESULTS / "report.html", caption="../report/page.rst", category="Report"),
    log:
        LOGS / "html_report.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    resources:
        mem_mb=needs.memory("html_report"),
        runtime=needs.minutes("html_report"),
    params:
        python=run_script("report/html_report.py"),
        settings=settings("html_report"),
        receipt=receipt_file("html_report"),
    shell:
        "{params.python} {log:q} {params.receipt:q}"
        " --records {input.records:q} --toy {input.toy:q} --figures {input.figures:q}"
        " -- --page {output.page:q}"
        " <<< {params.settings:q}"
