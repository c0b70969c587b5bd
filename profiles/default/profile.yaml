# Snakemake applies this to every run.
keep-going: true # one system's error does not hold up the others
rerun-incomplete: true # a killed run resumes by itself
nolock: true # the workflow holds its own lock, which ends with the process
scheduler: greedy # the default solves an integer program before every job
show-failed-logs: true
