#!/usr/bin/env python3
"""The benchmark of timing: C loops with a known answer time themselves in the guest.

Usage: scripts/accuracy.py TIERVM [WORD]

Prints a row for each, or only for those whose names hold WORD, and fails
if a row misses its aim. Every run repeats exactly, so each is made once.
"""

import functools
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

PROGRAMS = Path(__file__).parent.parent / "tests/programs"
BUILT = tempfile.TemporaryDirectory()
DRAM_NS, WALK_NS = 110, 20
# The loops' memory is many times this cache, and a walk's cost is stated so that it is known.
MACHINE = f"--set cpu.last_level_cache=8MiB --set dram.page_walk={WALK_NS}ns"
MACHINE += " --set time.deterministic=true --set vm.visible_cpus=16"
NEAR = "--profile dram"
NO_SCANS = " --set tracker.period=1h"
# Mess's expander at 100% reads, which is the default curve's input: GB/s and ns.
EXPANDER = [(0.0, 216), (26.0, 230), (41.6, 255), (46.8, 283)]


@dataclass
class Case:
    name: str
    expected: float
    unit: str
    # The share of the expected value by which the result may be off.
    aim: float
    measure: Callable[[], float]


@functools.cache
def build(source: str, compiler: str) -> Path:
    program = Path(BUILT.name) / f"{source} {compiler}".replace(" ", "_")
    command = [*compiler.split(), "-pthread", "-o", str(program)]
    subprocess.run([*command, PROGRAMS / f"{source}.c"], check=True)
    return program


@functools.cache
def run(
    profile: str, loop: str, compiler: str = "gcc -O2", by_counter: bool = False
) -> subprocess.CompletedProcess[str]:
    source, *arguments = loop.split()
    command = [sys.argv[1], "run", "-q", *f"{MACHINE} {profile}".split(), "--"]
    command += [str(build(source, compiler)), *arguments]
    environment = os.environ | ({"TIMED_BY_COUNTER": "1"} if by_counter else {})
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=environment
    )


def step(profile: str, loop: str) -> float:
    return float(run(profile, loop).stdout)


def gain(
    far: str, loop: str, compiler: str = "gcc -O2", by_counter: bool = False
) -> float:
    slow, fast = (run(it, loop, compiler, by_counter).stdout for it in (far, NEAR))
    return float(slow) - float(fast)


def ratio(profile: str, base: str, loop: str) -> float:
    return step(profile, loop) / step(base, loop)


def rate(profile: str, loop: str) -> float:
    return 1 / step(profile, loop)


def slower(extra_ns: int) -> str:
    return f"--profile cxl --set tier.far.read_latency={DRAM_NS + extra_ns}ns"


def over_curve(streams: int) -> float:
    """A chase's latency beside streams, over the published one at their bandwidth."""
    profile = f"{slower(216 - DRAM_NS)} --set tier.far.read_bandwidth=52GB/s"
    profile += f" --set vm.memory=4GiB{NO_SCANS}"
    done = run(profile, f"timed chase-loaded 128 200000 {streams}")
    load = float(done.stderr.split("GB/s ")[1].split()[0])
    segments = list(itertools.pairwise(EXPANDER))
    (low, at_low), (high, at_high) = next(
        (it for it in segments if load <= it[1][0]), segments[-1]
    )
    published = at_low + (at_high - at_low) * (load - low) / (high - low)
    print(f"{streams} streams: {load / 52:.0%} of the peak", file=sys.stderr)
    return (float(done.stdout) - WALK_NS) / published


def chases() -> Iterator[Case]:
    bind, plain = functools.partial, "chases plain 128 2000000"
    yield Case("Chase in DRAM", DRAM_NS + WALK_NS, "ns", 0.1, bind(step, NEAR, plain))
    for latency in (250, 500):
        measure = bind(step, slower(latency - DRAM_NS), plain)
        yield Case(
            f"Chase on a {latency} ns tier", latency + WALK_NS, "ns", 0.1, measure
        )
    far = slower(300)
    for name, loop in [
        ("in a called function", "chases called 128 2000000"),
        ("by atomic loads", "chases atomic 128 2000000"),
        ("after a store to the line", "chases after-store 128 2000000"),
        ("behind an unpredictable branch", "chases behind-branch 128 2000000"),
        ("through a double", "chases through-double 128 2000000"),
        ("by `memcpy`", "chases copied 128 2000000"),
        ("by AVX2 gathers", "chases gathered 128 2000000"),
        ("with no loop counter", "chases uncounted 128 2000000"),
        ("by recursion", "chases recursive 128 2000000"),
        ("with arithmetic", "timed chase-work 128 2000000 100"),
        ("beside arithmetic", "timed chase-beside 128 2000000 50"),
        ("four at a time", "timed chase-four 128 2000000"),
        ("with one miss in 50 loads", "timed mostly-cached 128 2000000 50"),
        ("in requests of 1,000, with sleeps", "timed chase-requests 128 2000000 1000"),
        ("with a thread for each 1,000", "timed chase-threads 128 2000000 1000"),
    ]:
        yield Case(f"Gain of a chase {name}", 300, "ns", 0.1, bind(gain, far, loop))
    measure = bind(gain, f"{far} --set dram.capacity=64MiB", plain)
    yield Case("Gain of a chase, half its pages far", 150, "ns", 0.1, measure)
    measure = bind(gain, far, plain, by_counter=True)
    yield Case("Gain of a chase, timed by `rdtsc`", 300, "ns", 0.1, measure)
    for name, loop, compiler in [
        ("after a store to the line", "after-store", "gcc -O0"),
        ("behind a branch", "behind-branch", "clang -O0"),
        ("by AVX2 gathers", "gathered", "clang -O3"),
    ]:
        if shutil.which(compiler.split()[0]):
            measure = bind(gain, far, f"chases {loop} 128 2000000", compiler)
            name = f"Gain of a chase {name}, `{compiler}`"
            yield Case(name, 300, "ns", 0.1, measure)
        else:
            print(f"NOT RUN: {compiler} is not installed", file=sys.stderr)
    for streams in (3, 4, 5):
        name = f"Chase beside {streams} streams, over the curve"
        yield Case(name, 1, "×", 0.15, bind(over_curve, streams))


def unchanged() -> Iterator[Case]:
    bind = functools.partial
    all_far = (
        f"{slower(400)} --set policy.placement=interleave --set policy.weights=[0,1]"
    )
    for name, profile, loop in [
        ("Chase in cache", all_far, "timed chase 0.25 20000000"),
        ("Stream in cache", all_far, "timed read 0.25 2000000000"),
        ("Arithmetic under `cxl`", "--profile cxl", "timed compute 64 50000000"),
    ]:
        yield Case(name, 1, "×", 0.05, bind(ratio, profile, NEAR, loop))
    for name, loop in [
        ("chase", "chases plain 128 2000000"),
        ("random updates", "timed update 128 10000000"),
        ("stream", "timed read 128 2147483648"),
        ("random updates of 4 GiB", "timed update 4096 10000000"),
    ]:
        roomy = f"{NEAR} --set vm.memory=6GiB"
        often = f"{roomy} --set tracker.period=20ms"
        measure = bind(ratio, often, roomy + NO_SCANS, loop)
        yield Case(f"A scan each 20 ms over none: {name}", 1, "×", 0.005, measure)


def faults() -> Iterator[Case]:
    for micros in (4, 9, 80):
        paged = "--profile hermit-rdma --set policy.kind=lru --set dram.capacity=8MiB"
        paged += f"{NO_SCANS} --set tier.far.read_latency={micros}us"
        for name, loop in [
            ("no work", "timed fault 64 20000 0"),
            ("10 µs of work", "timed fault 64 20000 5000"),
            ("then reading its page", "timed fault-and-read 64 20000 500"),
        ]:
            measure = functools.partial(gain, paged, loop)
            yield Case(f"Page fault, {name}", micros * 1e3, "ns", 1.5 / micros, measure)


def bandwidths() -> Iterator[Case]:
    for name, way, loop, aim in [
        ("Stream of loads", "read", "read 128 536870912", 0.05),
        ("Stream of stores", "write", "write 128 536870912", 0.05),
        ("Stream by `memset`", "write", "memset 128 536870912", 0.05),
        ("Stream by `memcpy`", "read", "memcpy 128 536870912", 0.05),
        ("Blocks of 4 KiB, loads", "read", "read-blocks 128 536870912 4096", 0.25),
        (
            "Blocks of 4 KiB, `memset`",
            "write",
            "memset-blocks 128 536870912 4096",
            0.25,
        ),
        ("Blocks of 256 KiB, loads", "read", "read-blocks 128 536870912 262144", 0.25),
        (
            "Blocks of 256 KiB, `read`",
            "write",
            "call-blocks 128 536870912 262144",
            0.25,
        ),
    ]:
        limited = f"--profile cxl --set tier.far.{way}_bandwidth=1GB/s"
        measure = functools.partial(rate, limited, f"timed {loop}")
        yield Case(f"{name}, {way} limit", 1, "GB/s", aim, measure)


def cases() -> Iterator[Case]:
    return itertools.chain(chases(), unchanged(), faults(), bandwidths())


def report(case: Case) -> bool:
    value = case.measure()
    is_held = abs(value / case.expected - 1) <= case.aim
    measured = f"{value:,.{0 if case.unit == 'ns' else 3}f}"
    cells = [case.name, f"{case.expected:,.0f} {case.unit}", measured]
    aim = f"{case.aim * 100:.2g}%{'' if is_held else ', **missed**'}"
    print(f"| {' | '.join(cells)} | {aim} |", flush=True)
    return is_held


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    word = sys.argv[2] if len(sys.argv) > 2 else ""
    print("| Loop | Expected | Measured | Aim |\n|---|--:|--:|--:|")
    held = [report(case) for case in cases() if word in case.name]
    sys.exit(not all(held))


if __name__ == "__main__":
    main()
