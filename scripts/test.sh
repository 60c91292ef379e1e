#!/usr/bin/env bash
# Lints the project and runs every test that this host can run.
#
#   scripts/test.sh [--no-install] [TEST-NAME-FILTER...]
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")
may_install=true
if [[ ${1:-} == --no-install ]]; then
    may_install=false
    shift
fi

step() {
    printf '\n== [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*"
}

run() {
    step "$*"
    "$@"
}

has() {
    command -v "$1" >/dev/null
}

# Tracked and new files, without what git ignores; an unpacked archive has no git to ask.
files() {
    if [[ -e .git ]]; then
        git ls-files --cached --others --exclude-standard "$1"
    else
        find . -path ./target -prune -o -name "$1" -print
    fi
}

install_packages() {
    if ! has apt-get; then
        step "this is not Debian: install the likes of scripts/test-packages.txt yourself"
        return
    fi
    local package missing=() as_root=()
    while read -r package; do
        if [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>&1) != installed ]]; then
            missing+=("$package")
        fi
    done < <(grep --invert-match --extended-regexp '^(#|$)' scripts/test-packages.txt)
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    run "${as_root[@]}" apt-get update --quiet
    # Tests start their own servers, so the packages' services are not started.
    run "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 \
        apt-get install --yes --quiet --no-install-recommends "${missing[@]}"
}

install_linters() {
    if has rustup && ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
        run rustup component add rustfmt clippy
    fi
    if ! { ruff --version && mypy --version; } &>/dev/null; then
        run python3 -m venv "$target/linters"
        run "$target/linters/bin/pip" install --quiet ruff mypy
    fi
}

lint() {
    local scripts python
    mapfile -t scripts < <(files '*.sh')
    mapfile -t python < <(files '*.py')
    run cargo fmt --all --check
    run shellcheck .ci/run "${scripts[@]}"
    run ruff check "${python[@]}"
    run ruff format --check "${python[@]}"
    run mypy --strict "${python[@]}"
    run cargo check --locked --workspace --all-targets
    run cargo clippy --locked --workspace --all-targets -- --deny warnings
}

# Tests that need KVM, userfaultfd or QEMU are marked as ignored, so that none passes unseen.
run_tests() {
    local tiervm=$target/debug/tiervm tests=(cargo test --locked --workspace --no-fail-fast)
    run "${tests[@]}" --no-run
    run "$tiervm" kernel build || true
    local can_nest=false
    if "$tiervm" kernel path &>/dev/null && has qemu-system-x86_64; then
        can_nest=true
    elif [[ ${CI:-} == true ]]; then
        step "the guest kernel or QEMU is missing, and CI must not skip tests"
        exit 1
    fi

    if run "$tiervm" doctor; then
        if $can_nest; then
            run "${tests[@]}" -- --include-ignored "$@"
        else
            run "${tests[@]}" -- --include-ignored --skip linux_guest "$@"
            step "NOT RUN: the Linux guest's tests, which need QEMU and the guest kernel"
        fi
    elif $can_nest; then
        step "this host cannot run guests itself, so the tests run nested"
        TIERVM=$tiervm CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER=scripts/nested-runner.sh \
            run "${tests[@]}" -- --include-ignored --skip on_hardware "$@"
        step "NOT RUN: the on_hardware tests, which need a processor's real caches"
    else
        run "${tests[@]}" -- "$@"
        step "NOT RUN: the tests shown as ignored, which need KVM, or QEMU and the guest kernel"
    fi
}

if ! has cargo; then
    echo "tiervm needs Rust 1.95 or later; install it with rustup" >&2
    exit 1
fi
PATH=$target/linters/bin:$PATH
if $may_install; then
    install_packages
    install_linters
fi
lint
run_tests "$@"
step "done"
