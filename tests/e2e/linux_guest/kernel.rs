//! What the kernel offers, and kernels with the user's options.

use std::fs;
use std::path::PathBuf;

use super::{linux, shell};
use crate::common::{TIERVM, compile, tiervm};

/// `$0` is tiervm, and `$1` a program that maps a device.
const FEATURES: &str = r#"
    cd /sys/kernel/mm
    test "$(cat lru_gen/enabled)" = 0x0000
    for module in damon_reclaim damon_lru_sort; do
        cd /sys/module/$module/parameters
        test "$(cat enabled)" = N
        echo Y > enabled; test "$(cat kdamond_pid)" -gt 0; echo N > enabled
    done

    cd /sys/kernel/tracing
    echo 64 > buffer_size_kb; echo 1 > events/damon/damon_aggregated/enable
    "$0" workload paging --size 2MiB --pattern one-block --touches 180 --rate 200 \
        --damon 0s --damon-sample 20ms
    grep -q nr_regions= trace

    echo y > /sys/kernel/mm/lru_gen/enabled
    test "$(cat /sys/kernel/mm/lru_gen/enabled)" != 0x0000
    grep -q memcg /sys/kernel/debug/lru_gen

    cd /sys/bus/nd
    echo namespace0.0 > drivers/nd_pmem/unbind
    cat /proc/sys/kernel/random/uuid > devices/dax0.0/uuid
    echo ram > devices/dax0.0/mode; echo namespace0.0 > devices/dax0.0/namespace
    echo dax0.0 > drivers/dax_pmem/bind
    until test -c /dev/dax0.0; do sleep 0.1; done
    "$1" /dev/dax0.0

    total() { awk '/MemTotal/ { print $2 }' /proc/meminfo; }
    before=$(total)
    echo online_movable > /sys/devices/system/memory/auto_online_blocks
    cd /sys/bus/dax/drivers
    echo dax0.0 > device_dax/unbind; echo dax0.0 > kmem/new_id
    test $(($(total) - before)) = 131072"#;

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn damon_the_multi_generational_lru_and_dax_are_off_until_used_and_then_work() {
    let map_device = compile("map_device", &[]);
    let call = linux("--set vm.memory=448MiB --set dram.capacity=432MiB --set tracker.period=1h")
        .words("--set tier.far.kind=rdma --set tier.far.expose=swap")
        .words("--append memmap=144M!240M --append zswap.enabled=1 --read")
        .arg(map_device.parent().unwrap());
    let ran = shell(call, &format!("set -x{FEATURES}"));
    let ran = ran.arg(TIERVM).arg(&map_device).succeeds();
    // Three quarters of the heap's 512 pages are never touched again.
    assert!(ran.figure("metrics/swap_outs") >= 256.0);
}

/// A source whose Kconfig always drops `CARD`, and whose images hold its configuration.
const MAKEFILE: &str = "\
allnoconfig:
\tmkdir -p $(KBUILD_OUTPUT)/arch/x86/boot/compressed
\tgrep -v CARD $(KCONFIG_ALLCONFIG) > $(KBUILD_OUTPUT)/.config
bzImage:
\tcd $(KBUILD_OUTPUT)/arch/x86/boot; tee bzImage < ../../../.config > compressed/vmlinux.bin
";
const KCONFIG: &str =
    "config BUS\n\tbool \"Bus\"\nconfig CARD\n\tbool \"Card\"\n\tdepends on BUS\n";

#[test]
#[ignore = "needs the tools that build a kernel"]
fn a_kernel_with_options_is_cached_apart_and_only_if_it_has_them() {
    let cache = tempfile::tempdir().unwrap();
    let kernel = |words: &str| {
        (tiervm("kernel").words(words))
            .env("XDG_CACHE_HOME", cache.path())
            .file("source/Makefile", MAKEFILE)
            .file("source/Kconfig", "source \"arch/x86/Kconfig\"")
            .file("source/arch/x86/Kconfig", KCONFIG)
            .file("mine", "CONFIG_BUS=y\r\n")
            .finish()
    };
    let image = |words| PathBuf::from(kernel(words).exited(0).stdout.trim_end());
    let has_bus = |image| fs::read_to_string(image).unwrap().contains("CONFIG_BUS=y");

    (kernel("build --source source --option CARD=y --option BUSS=n").exited(125))
        .said("CONFIG_CARD=y: Kconfig makes it n; it depends on BUS [=n]")
        .said("CONFIG_BUSS=n: this source has no such option for x86; did you mean BUS?");
    kernel("build --option BUS").exited(2).said("NAME=VALUE");

    let own = image("build --source source --options-file mine");
    kernel("path").exited(125).said("no kernel is cached");
    let default = image("build --source source");
    assert!(has_bus(&own) && !has_bus(&default));
    assert_eq!(image("path --option BUS=y"), own);
    assert_eq!(image("path"), default);
    kernel("path --option BUS=n").exited(125);
}
