#!/usr/bin/env bash
# Builds a Debian package in target/debian and prints its path.
#
#   scripts/build-deb.sh [BINARY]    packs this tiervm instead of building one
set -euo pipefail
binary=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
umask 022

target=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")
if [[ -z $binary ]]; then
    cargo build --locked --release --package tiervm
    binary=$target/release/tiervm
fi
version=$("$binary" --version | cut --delimiter ' ' --fields 2)
package=$target/debian/tiervm_${version}_amd64.deb

stage=$(mktemp --directory)
trap 'rm -rf "$stage"' EXIT
root=$stage/debian/tiervm
share=$root/usr/share

# Saves what tiervm prints for the remaining arguments as a file under /usr/share.
generate() {
    "$binary" "${@:2}" | install -D --mode 644 /dev/stdin "$share/$1"
}

install -D --strip "$binary" "$root/usr/bin/tiervm"
generate bash-completion/completions/tiervm completions bash
generate zsh/vendor-completions/_tiervm completions zsh
generate fish/vendor_completions.d/tiervm.fish completions fish
generate tiervm/profile.schema.json profile schema
"$binary" manual --out "$share/man/man1"
gzip --best --no-name "$share"/man/man1/*
mkdir --parents "$share/doc/tiervm"
cp --recursive --no-preserve=mode README.md CHANGELOG.md CONTRIBUTING.md docs examples results "$share/doc/tiervm"
install --mode 644 LICENSE "$share/doc/tiervm/copyright"

# dpkg-shlibdeps finds the oldest libraries that will do, but only in a source package's folder.
touch "$stage/debian/control"
libraries=$(cd "$stage" && dpkg-shlibdeps -O debian/tiervm/usr/bin/tiervm)
size=$(du --summarize --block-size 1K "$root" | cut --fields 1)
mkdir "$root/DEBIAN"
cat >"$root/DEBIAN/control" <<CONTROL
Package: tiervm
Version: $version
Architecture: amd64
Maintainer: ${DEBFULLNAME:-tiervm} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: ${libraries#shlibs:Depends=}
Suggests: qemu-system-x86, linux-source-6.12, build-essential, flex, bison, bc, libelf-dev
Section: otherosfs
Priority: optional
Description: full-system emulator for tiered memory
 Runs unmodified programs, or Linux, in a KVM guest whose memory is spread over
 DRAM and compressed, CXL, NVM, RDMA and SSD tiers. The suggested packages serve
 the Linux guest and nested runs.
CONTROL

mkdir --parents "$(dirname "$package")"
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
