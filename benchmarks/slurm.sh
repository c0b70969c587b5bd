#!/usr/bin/env bash
# Runs a small config through a private single-node SLURM on loopback, and then locally, and compares
# the results. Run it as root, with Debian's slurm-wlm and munge installed.
# Its daemons, key and state live in a temporary folder; the machine's own SLURM is not touched.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$root/.venv/bin:$PATH:/usr/sbin"
if [ $# -gt 0 ]; then
    printf 'usage: %s\n\n' "$0"
    sed -n '2,4s/^# //p' "$0"
    case $1 in -h | --help) exit 0 ;; *) exit 2 ;; esac
fi
for program in slurmctld slurmd srun sinfo squeue munged mungekey unshare; do
    command -v "$program" >/dev/null || {
        echo "This benchmark needs $program. On Debian: apt install slurm-wlm munge util-linux" >&2
        exit 1
    }
done
[ "$(id -u)" = 0 ] || { echo "This benchmark must run as root." >&2 && exit 1; }
command -v manifold-mpc >/dev/null || make -C "$root" bytecode
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$work"' EXIT
mkdir bin state spool cluster local

export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<EOF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=12000
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
EOF
# Snakemake clears the SLURM_ variables inside a job, so srun has to be told again.
printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(command -v srun)" >bin/srun
chmod +x bin/srun
export PATH="$work/bin:$PATH"
mungekey --keyfile "$work/munge.key"
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" 2>munge.log &
sleep 1
# Both daemons take this name for the machine, so that they listen on loopback only.
unshare --uts sh -c 'hostname localhost && exec slurmctld -D' >slurmctld.log 2>&1 &
unshare --uts sh -c 'hostname localhost && exec slurmd -D -N localhost' >slurmd.log 2>&1 &
for _ in $(seq 30); do
    [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ] && started=yes && break
    sleep 1
done
[ "${started:-}" ] || { tail ./*.log && echo "SLURM did not start" && exit 1; }

cat >small.yaml <<EOF
run: {systems: [cstr], parametrizations: [alpha], controllers: [gp_poly, auto], observers: [], studies: []}
systems: {cstr: {sampling: {trajectories: 20, steps: 10}, closed_loop: {starts: 5, steps: 20}, stress: {starts: 60, sample: 10}, goal: {weights: 1000}}}
controllers: {auto: {steps: 100, rounds: 2, shrink: 1, policies: 100}}
EOF
# This SLURM keeps no accounting database, so jobs are polled with squeue and have no account.
(cd cluster && manifold-mpc run ../small.yaml --profile "$root/profiles/slurm" --slurm-no-account \
    --slurm-status-command squeue --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2) || {
    find cluster/.snakemake/slurm_logs -name '*.log' -exec tail -n 40 {} + && tail slurmd.log
    exit 1
}
(cd local && manifold-mpc run ../small.yaml --cores 2 --quiet)

for file in cstr/policies.csv tables/{policy_mse,closed_loop,embeddings,verdicts}.csv cstr/alpha/controllers/auto/controller.c; do
    cmp "cluster/results/$file" "local/results/$file"
done
echo "$(squeue --noheader --states=COMPLETED | wc -l) SLURM jobs ran, and their results equal the local run's."
