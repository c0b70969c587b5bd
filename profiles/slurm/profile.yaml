# snakemake --profile profiles/slurm. Needs snakemake-executor-plugin-slurm and a shared file system.
# Name your account and partition with --default-resources slurm_account=... slurm_partition=...
executor: slurm
jobs: 100
local-cores: 2 # for the roll-ups
retries: 1 # a retry asks for twice the memory and time
latency-wait: 60

# These take seconds each, so that several are submitted as one job.
groups:
  - assemble_controller=scoring
  - closed_loop=scoring
  - assemble_observer=scoring
group-components:
  - scoring=4
