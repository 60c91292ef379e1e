"""wild_policy.py SEED: an external policy of version 2 whose answers are valid but make no sense."""

import json
import random
import sys

draw = random.Random(int(sys.argv[1]))
TIERS = [tier["name"] for tier in json.loads(input())["tiers"]]
MAPPED = TIERS[:2]


def number() -> int:
    return draw.choice([0, 1, 511, 512, draw.randrange(4000), 2**32 - 1])


def action(known: list[int]) -> dict[str, object]:
    pages = draw.choices(known + [number()], k=draw.randrange(2000))
    source = draw.randrange(len(TIERS) - 1)
    choices: list[dict[str, object]] = [
        {"do": "move", "pages": pages, "to": draw.choice(MAPPED + ["dram"])},
        {"do": "split", "pages": pages[:3]},
        {"do": "arm_hints", "pages": draw.choice([number(), 2**64 - 1])},
        {"do": "demote", "to": draw.sample(TIERS, 2), "pages": number()},
        {"do": "demote", "from": TIERS[source], "to": TIERS[source + 1 :]},
        {"do": "demote", "to": [], "kind": "file", "min_age": 255},
        {"do": "promote", "from": draw.choice(MAPPED), "min_accesses": number()},
        {"do": "limit_dram", "pages": draw.choice([number(), 2**64 - 1, None])},
        {"do": "compact"},
    ]
    return draw.choice(choices)


print(json.dumps({"version": 2, "tick_seconds": 0.01, "census": True}), flush=True)
for answers, line in enumerate(sys.stdin):
    places = json.loads(line).get("pages", {}).values()
    known = [first + draw.randrange(count) for runs in places for first, count in runs]
    actions = [action(known) for _ in range(draw.randrange(5))]
    print(json.dumps({"actions": actions, "state": {"answers": answers}}), flush=True)
