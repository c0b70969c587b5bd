# Figures, tables and the report.

# Draw one system's figures on one topic.
stage(
    "figures",
    input=dict(records=lambda w: records(w.system, w.topic)),
    output=dict(
        folder=report(
            directory(RESULTS / "figures" / "{system}" / "{topic}"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="{system}",
            labels={"figure": "{figure}"},
        ),
    ),
    local=True,
)

# Compute and draw the paper's example of the informed metric.
stage(
    "toy",
    output=dict(
        folder=report(
            directory(RESULTS / "figures" / "informed-metric"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="The informed metric",
            labels={"figure": "{figure}"},
        ),
        record=RESULTS / "informed-metric.json",
    ),
    local=True,
)

# Roll all systems up into tidy tables. Every table is rewritten whole.
stage(
    "tables",
    input=dict(
        records=ALL_RECORDS,
        toy=[RESULTS / "informed-metric.json"] * IN_PAPER,
    ),
    output=dict(
        tables=report(
            [RESULTS / "tables" / f"{name}.csv" for name in COLUMNS],
            caption="../report/table.rst",
            category="Tables",
        ),
        views=[RESULTS / "tables" / f"{name}.md" for name in COLUMNS],
    ),
    local=True,
)

# Write the self-contained page.
stage(
    "html_report",
    input=dict(
        records=ALL_RECORDS,
        toy=[RESULTS / "informed-metric.json"] * IN_PAPER,
        figures=ALL_FIGURES + [RESULTS / "figures" / "informed-metric"] * IN_PAPER,
    ),
    output=dict(
        page=report(RESULTS / "report.html", caption="../report/page.rst", category="Report")
    ),
    local=True,
)
