"""The runs behind each table that `figures.py` writes. A table's first row is its head."""

import json
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import accuracy

EXAMPLES = Path(__file__).parent.parent.resolve() / "examples"
BUILDING = threading.Lock()
Rows = Iterator[Sequence[str]]


@dataclass
class Ran:
    output: str
    vm: dict[str, Any]


def run(options: str, *command: str | Path) -> Ran:
    """A fixed environment and instruction set make hosts agree."""
    same = "--set time.deterministic=true --set cpu.instructions=x86-64-v3"
    with tempfile.TemporaryDirectory() as folder:
        words = ["run", "-q", "--out", "out", *f"{same} {options}".split()]
        output = subprocess.check_output(
            [Path(sys.argv[1]).resolve(), *words, *command],
            cwd=folder,
            env={"PATH": "/usr/bin:/bin"},
            text=True,
        )
        summary = json.loads(Path(folder, "out/summary.json").read_text())
    return Ran(output, summary["vms"][0])


def program(options: str, line: str) -> Ran:
    source, *arguments = line.split()
    with BUILDING:
        built = accuracy.build(source, "gcc -O2")
    return run(options, "--", built, *arguments)


def loops() -> Rows:
    cases = [*accuracy.cases()]
    yield "Loops", "Expected", "Worst error", "Aim"
    for title, expected, pattern in [
        ("A plain chase", "130, 270 and 520 ns", "Chase (in DRAM|on a)"),
        ("18 other forms of it", "300 ns more for a far load", "Gain(?!.*clang)"),
        ("A chase beside 3 to 5 streams", "the load curve, an input", "Chase beside"),
        ("Loops that stay in the caches", "no change", ".* in cache|Arithmetic"),
        ("Loops under a scan each 20 ms", "no change", "A scan"),
        ("Page faults", "4, 9 and 80 µs", "Page fault"),
        ("Streams", "a limit of 1 GB/s", "Stream (of|by)"),
        ("Scattered blocks, partly cached", "the same", "Blocks"),
    ]:
        chosen = [it for it in cases if re.match(pattern, it.name)]
        worst = max(abs(it.measure() / it.expected - 1) for it in chosen)
        aim = min(it.aim for it in chosen)
        yield title, expected, f"{worst:.1%}", f"{aim * 100:.2g}%"


def contention() -> Rows:
    slow_tier = "--profile linux-rdma --set tier.far.read_latency=50us"
    yield "Each of the threads", "Threads", "Least possible", "tiervm"
    for title, threads, least, options, line in [
        ("adds to its own line", 8, 1, "", "own-line {} 1000000"),
        ("holds a read lock", 8, 1, "", "reader {} 200 10000"),
        ("adds atomically to one word", 8, 8, "", "one-atomic {} 20000"),
        ("adds to its own word of one line", 8, 8, "", "one-line {} 1000000"),
        ("works under one mutex", 8, 8, "", "mutex {} 20 30000"),
        ("works under one spin lock", 8, 8, "", "spinlock {} 200 2000"),
        ("computes", 16, 2, "", "own-line {} 1 0 4000000"),
        ("faults on the same pages", 32, 1, slow_tier, "same-pages {} 1000"),
    ]:
        many, one = (
            float(program(options, f"contention {line.format(count)}").output)
            for count in (threads, 1)
        )
        yield title, str(threads), str(least), f"{many / one:.2f}"


def teams() -> Rows:
    forms = ["fixed", "shared", "barriers", "helpers", "locked"]
    caches = "--set cpu.last_level_cache=256KiB --set cpu.second_level_cache=128KiB"
    near, far = (
        [program(f"--profile {profile} {caches}", f"teams {it}").vm for it in forms]
        for profile in ("dram", "cxl-switch --set dram.capacity=9MiB")
    )
    pairs = [a["seconds"] / b["seconds"] - 1 for a, b in zip(far, near, strict=True)]
    yield "Slowdown", *forms
    yield "From a pair", *(f"{it:.0%}" for it in pairs)
    yield "Own", *(f"{it['slowdown']:.0%}" for it in far)


def ring() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        build = ["gcc", "-O2", "-o", f"{folder}/ring", f"{EXAMPLES}/ring.c"]
        subprocess.run(build, check=True)
        vms = Path(folder, "ring.toml")
        example = (EXAMPLES / "ring.toml").read_text()
        vms.write_text(example.replace('"./ring"', f'"{folder}/ring"'))
        yield "`tier.pool.read_latency`", "A message of the million", "A round trip"
        for latency in (250, 550, 1100):
            ran = run(f"--set tier.pool.read_latency={latency}ns", "--vms", vms)
            times = map(float, re.findall(r"([\d.]+) ns", ran.output))
            yield f"{latency:,} ns", *(f"{it:,.0f} ns" for it in times)


def load_time(options: str, arguments: str) -> str:
    ran = program(f"--profile cxl {options}", f"skewed {arguments}")
    return f"{ran.vm['metrics']['ns_per_load']:.1f}"


def skewed() -> Rows:
    script = f'["python3","{EXAMPLES}/hot_policy.py"]'
    policies = {
        "`static`": "static",
        "`memtis`": "memtis",
        "`hot_policy.py`": f"external --set policy.command={script}",
        "all in DRAM": "static --set dram.capacity=100%",
    }
    common = "--set dram.capacity=80MiB --set policy.kind="
    yield "Policy", *policies
    times = (load_time(common + it, "256 9 chased 64") for it in policies.values())
    yield "ns a load", *times


def colloid() -> Rows:
    saturated = "--set dram.capacity=100% --set dram.read_bandwidth=2GB/s"
    yield "The tier's read bandwidth", "`memtis`", "`colloid`"
    for bandwidth in ("24 GB/s", "200 MB/s", "50 MB/s"):
        limit = f"--set tier.far.read_bandwidth={bandwidth.replace(' ', '')}"
        times = (
            load_time(
                f"{saturated} {limit} --set policy.kind={it}", "512 6 independent"
            )
            for it in ("memtis", "colloid")
        )
        yield bandwidth, *times


def hierarchy() -> Rows:
    job = "--size 64MiB --hot 10% --pattern steady --stray 3000 --pause 10ms"
    job += " --warmup 15s --duration 10s"
    tiers = {"CXL": "cxl", "Compressed": "zswap", "SSD": "ssd"}
    yield "Tiers", "Memory cost saved", "Pressure, for a target of 1%"
    for title in ["All three", *tiers]:
        others = [it for it in tiers.values() if it != tiers.get(title, it)]
        removed = " ".join(f"--set tier.{it}=" for it in others)
        ran = run(f"--profile hierarchy {removed} --workload phases -- {job}")
        measured = ran.vm["measured"]
        saved = measured["usage"]["cost_saved_share"]
        yield title, f"{saved:.0%}", f"{measured['policy_pressure_share']:.2%}"


TABLES: dict[str, Callable[[], Rows]] = {
    it.__name__: it
    for it in (loops, contention, teams, ring, skewed, colloid, hierarchy)
}
