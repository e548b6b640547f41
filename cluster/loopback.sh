#!/usr/bin/env bash
# A one-node SLURM or an sshd on 127.0.0.1, for trying the recipes. Debian, as root.
#
#   cluster/loopback.sh slurm FOLDER PORT PORT    then: export SLURM_CONF=FOLDER/slurm.conf
#   cluster/loopback.sh sshd FOLDER PORT          key: FOLDER/client, host: FOLDER/known_hosts
#
# It installs what is missing, keeps its configuration and keys in FOLDER, prints "ready", and
# runs until it is interrupted.
set -meuo pipefail  # with -m, Ctrl-C reaches this script alone, which stops the daemons in order
PATH=$PATH:/usr/sbin

install_packages() {
    dpkg --status "$@" >/dev/null 2>&1 && return
    apt-get update -qq >&2
    # At runlevel 1, Debian does not start the system-wide daemons that it installs.
    RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "$@" >&2
}

await() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.2
    done
    tail -n 20 "$folder"/*.log >&2
    echo "Gave up waiting for: $*" >&2
    exit 1
}

node_is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }

start_slurm() {
    install_packages slurm-wlm munge
    # SLURM listens either on every interface or on the address of this machine's name.
    if [[ $(getent ahostsv4 "$(hostname)") != 127.* ]]; then
        echo "$(hostname) must resolve to a loopback address in /etc/hosts." >&2
        exit 1
    fi
    mkdir -p "$folder"/{state,spool}
    export SLURM_CONF=$folder/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=loopback
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$1
SlurmdPort=$2
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=2
NodeName=loopback NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=loopback Default=YES State=UP
CONF
    mungekey --create --force --keyfile="$folder/munge.key"
    munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed" \
        --origin=127.0.0.1 >"$folder/munged.log" 2>&1 &
    await munge --no-input --socket="$folder/munge.socket"
    slurmctld -D -c >"$folder/slurmctld.log" 2>&1 &
    slurmd -D -N loopback >"$folder/slurmd.log" 2>&1 &
    await node_is_idle
    # A job that is still ending needs the daemons, or it would stay behind for ever.
    before_stopping() { scancel --partition=main && (await queue_is_empty); }
}

start_sshd() {
    install_packages openssh-server openssh-client
    mkdir -p /run/sshd
    for key in host client; do
        [ -f "$folder/$key" ] || ssh-keygen -q -t ed25519 -N "" -C "" -f "$folder/$key"
    done
    echo "[127.0.0.1]:$1 $(cat "$folder/host.pub")" >"$folder/known_hosts"
    cat >"$folder/sshd_config" <<CONF
ListenAddress 127.0.0.1:$1
HostKey $folder/host
AuthorizedKeysFile $folder/client.pub
PidFile none
StrictModes no
PasswordAuthentication no
KbdInteractiveAuthentication no
UsePAM yes
AcceptEnv PYTHONPATH
CONF
    /usr/sbin/sshd -D -e -f "$folder/sshd_config" >"$folder/sshd.log" 2>&1 &
    await grep "Server listening" "$folder/sshd.log"
}

before_stopping() { :; }
stop() {
    before_stopping || true
    jobs -p | xargs --no-run-if-empty kill 2>/dev/null || true
    wait
}

if [[ "${1-}:$#" != slurm:4 && "${1-}:$#" != sshd:3 ]]; then
    sed -n '2,8s/^# \?//p' "$0" >&2
    exit 2
fi
mkdir -p "$2"
folder=$(realpath "$2")
trap stop EXIT
trap exit INT TERM
"start_$1" "${@:3}"
echo ready
wait
