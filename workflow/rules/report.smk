# Figures, tables and the report.


rule figures:
    """Draw one system's figures on one topic."""
    input:
        records=lambda w: records(w.system, w.topic),
    output:
        folder=report(
            directory(RESULTS / "figures" / "{system}" / "{topic}"),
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
    params:
        job=settings("figures"),
    shell:
        python("figures", records="input.records", folder="output.folder")


rule toy:
    """Compute and draw the paper's example of the informed metric."""
    output:
        folder=report(
            directory(RESULTS / "figures" / "informed-metric"),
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
    params:
        job=settings("toy"),
    shell:
        python("toy", folder="output.folder", record="output.record")


rule tables:
    """Roll all systems up into tidy tables. Every table is rewritten whole."""
    input:
        records=ALL_RECORDS,
        toy=[RESULTS / "informed-metric.json"] * IN_PAPER,
    output:
        tables=report(
            [RESULTS / "tables" / f"{name}.csv" for name in COLUMNS],
            caption="../report/table.rst",
            category="Tables",
        ),
        views=[RESULTS / "tables" / f"{name}.md" for name in COLUMNS],
    log:
        LOGS / "tables.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    params:
        job=settings("tables"),
    shell:
        python("tables", records="input.records", toy="input.toy", tables="output.tables")


rule html_report:
    """Write the self-contained page."""
    input:
        records=ALL_RECORDS,
        toy=[RESULTS / "informed-metric.json"] * IN_PAPER,
        figures=ALL_FIGURES + [RESULTS / "figures" / "informed-metric"] * IN_PAPER,
    output:
        report=report(RESULTS / "report.html", caption="../report/page.rst", category="Report"),
    log:
        LOGS / "report.log",
    localrule: True
    conda:
        "../../envs/environment.yaml"
    threads: 1
    params:
        job=settings("report"),
    shell:
        python(
            "report",
            records="input.records",
            toy="input.toy",
            figures="input.figures",
            report="output.report",
        )
