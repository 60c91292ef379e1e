#!/usr/bin/env python3
"""An external policy that is `static`: a page is placed at its first touch, for good.

With no arguments it fills DRAM and then each tier. With a weight for each, it interleaves:

tiervm run --profile cxl --set dram.capacity=48MiB --set policy.kind=external \
    --set 'policy.command=["python3", "examples/static_policy.py", "3", "1"]' --workload kv
"""

import json
import sys


def answer(message: dict[str, object]) -> None:
    print(json.dumps(message), flush=True)


def main() -> None:
    tiers = json.loads(sys.stdin.readline())["tiers"]
    places = ["dram"] + [tier["name"] for tier in tiers if tier["byte_addressable"]]
    rule: dict[str, object] = {"to": places}
    if weights := sys.argv[1:]:
        rule["weights"] = dict(zip(places, map(int, weights), strict=True))
    answer({"version": 3, "ages": False, "orders": {"place": [rule]}})

    for _scan in sys.stdin:
        answer({})


if __name__ == "__main__":
    main()
