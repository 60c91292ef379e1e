#!/bin/sh
# Runs every shipped suite and rewrites this folder from their reports. Use a quiet host,
# with the programs that each suite's description names.
# Usage: results/regenerate.sh [TIERVM]
# With RUNS=DIR the run folders are kept there, and a second call resumes.
set -eu

tiervm=${1:-tiervm}
results=$(dirname "$0")
runs=${RUNS:-$(mktemp -d)}
[ -n "${RUNS:-}" ] || trap 'rm -rf "$runs"' EXIT
mkdir -p "$runs"

# On two cores this gives each run one, so that a thread's faults disturb no other core.
options() {
    case $1 in hermit-*) echo " --jobs 2" ;; esac
}

"$tiervm" suite --list >"$runs/suites"
while read -r name _; do
    if [ ! -f "$runs/$name.seconds" ]; then
        start=$(date +%s)
        # shellcheck disable=SC2046 # The options are separate words, or none.
        "$tiervm" suite "$name" --out "$runs/$name" $(options "$name") </dev/null
        echo $(($(date +%s) - start)) >"$runs/$name.seconds"
    fi
done <"$runs/suites"

cat >"$results/README.md" <<'END'
# Results

The current output of the shipped [suites](../docs/suites.md), on the
[reference host](../docs/accuracy.md). `results/regenerate.sh` rewrites this folder.

Each page names its host and sets its outcomes beside the paper's figures. Figures that went into
the model stand apart, as inputs. The papers' workloads are private or need a cluster, so each page
says what stands in for them, and what moves each outcome. Read both before you quote a number.

| Page | Command | Wall time |
|---|---|--:|
END
while read -r name title; do
    rm -rf "${results:?}/$name"
    mkdir "$results/$name"
    cp -r "$runs/$name/plots" "$runs/$name/results.csv" "$results/$name"
    cp "$runs/$name/report.md" "$results/$name/README.md"
    echo "| [$title]($name/README.md) | \`tiervm suite $name --out $name$(options "$name")\` | $(cat "$runs/$name.seconds") s |"
done <"$runs/suites" >>"$results/README.md"
