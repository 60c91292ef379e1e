#!/usr/bin/env python3
"""An external policy: swap the most sampled far pages with the least sampled in DRAM.

tiervm run --profile cxl --set dram.capacity=48MiB --set policy.kind=external \
    --set 'policy.command=["python3", "examples/hot_policy.py"]' --workload kv
"""

import json
import sys
from collections import Counter

MARGIN = 3  # samples by which a far page must lead, so that noise moves nothing
TICKS_A_COOLING = 40


def answer(message: dict[str, object]) -> None:
    print(json.dumps(message), flush=True)


def main() -> None:
    far = json.loads(sys.stdin.readline())["tiers"][0]["name"]
    wishes = {"tick_seconds": 0.25, "sample_period": 100}
    answer({"version": 3, **wishes, "orders": {"census": True}})

    counts: Counter[int] = Counter()
    for number, line in enumerate(sys.stdin, 1):
        tick = json.loads(line)
        counts.update(sample["page"] for sample in tick.get("samples", []))
        if tick["type"] != "tick" or tick["pending_moves"]:
            answer({})
            continue
        near = [
            p for first, n in tick["pages"]["dram"] for p in range(first, first + n)
        ]
        hot = {sample["page"] for sample in tick["samples"] if sample["place"] == far}
        rising = sorted(hot.difference(near), key=counts.__getitem__, reverse=True)
        pairs = zip(rising, sorted(near, key=counts.__getitem__), strict=False)
        swaps = [
            (up, down) for up, down in pairs if counts[up] >= counts[down] + MARGIN
        ]
        demote = {"do": "move", "to": far, "pages": [down for _, down in swaps]}
        promote = {"do": "move", "to": "dram", "pages": [up for up, _ in swaps]}
        answer({"actions": [demote, promote], "state": {"swaps": len(swaps)}})
        if number % TICKS_A_COOLING == 0:
            counts = Counter({page: n // 2 for page, n in counts.items() if n > 1})


if __name__ == "__main__":
    main()
