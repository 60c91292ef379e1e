"""wild_policy.py SEED VERSION: an external policy whose answers are valid but make no sense."""

import json
import random
import sys

draw = random.Random(int(sys.argv[1]))
VERSION = int(sys.argv[2])
TIERS = [tier["name"] for tier in json.loads(input())["tiers"]]
MAPPED = TIERS[:2]
NODES = MAPPED + ["dram"]


def number() -> int:
    return draw.choice([0, 1, 511, 512, draw.randrange(4000), 2**32 - 1])


def cost() -> int:
    return draw.choice([0, 1, 3000, 20_000])


def batch() -> dict[str, object]:
    return {
        "pages": draw.choice([1, 32, 4096]),
        "page_ns": cost(),
        "batch_ns": cost(),
        "free_writes": draw.random() < 0.5,
    }


def rule(sites: list[str]) -> dict[str, object]:
    return {
        "site": draw.choice([None, "0", *sites]),
        "to": draw.choices(NODES, k=draw.randrange(1, 4)),
        "weights": {node: draw.choice([0, 1, 255]) for node in draw.sample(NODES, 2)},
        "pages": draw.choice([number(), 2**64 - 1]),
        "reserve": draw.random() < 0.3,
    }


def orders(sites: list[str]) -> dict[str, object]:
    """Whatever they are, a full DRAM can be relieved."""
    choices: dict[str, object] = {
        "place": [rule(sites) for _ in range(draw.randrange(4))],
        "at_limit": batch(),
        "background": {
            "free_pages": number(),
            "threads": draw.choice([0, 1, 256]),
            "cores": draw.choice([None, 1, 4096]),
            "batch": batch() | {"to": draw.sample(TIERS, 2), "min_age": number() % 3},
        },
        "on_fault": {
            draw.choice(["cluster", "pages_before", "pages_after"]): number() % 257,
            draw.choice(["before_ns", "during_ns", "after_ns", "hit_ns"]): cost(),
            "eager": draw.random() < 0.5,
        },
        "on_hint_fault": {"promote_after": number() % 3, "pages": number()},
        "census": draw.random() < 0.8,
    }
    return dict(draw.sample(sorted(choices.items()), draw.randrange(3)))


def actions_on_addresses() -> list[dict[str, object]]:
    node = {"in": draw.choice([None, *NODES])}
    sweep = {
        "do": "sweep",
        "ranges": [[number(), number()] for _ in range(draw.randrange(4))],
        "to": draw.choice([[], TIERS[2:], TIERS[2:3], [draw.choice(NODES)]]),
        "only": draw.choice([None, "idle", "accessed"]),
        "kind": draw.choice([None, "anon", "file"]),
        "page_ns": cost(),
    }
    probe = {"do": "probe", "at": [number() for _ in range(draw.randrange(100))]}
    return [{**node, **sweep}, {**node, **sweep}, {**node, **probe}]


def action(known: list[int]) -> dict[str, object]:
    pages = draw.choices(known + [number()], k=draw.randrange(2000))
    source = draw.randrange(len(TIERS) - 1)
    choices: list[dict[str, object]] = [
        {"do": "move", "pages": pages, "to": draw.choice(NODES)},
        {"do": "split", "pages": pages[:3]},
        {"do": "arm_hints", "pages": draw.choice([number(), 2**64 - 1])},
        {"do": "demote", "to": draw.sample(TIERS, 2), "pages": number()},
        {"do": "demote", "from": TIERS[source], "to": TIERS[source + 1 :]},
        {"do": "demote", "to": [], "kind": "file", "min_age": 255},
        {"do": "promote", "from": draw.choice(MAPPED), "min_accesses": number()},
        {"do": "limit_dram", "pages": draw.choice([number(), 2**64 - 1, None])},
        {"do": "compact"},
    ]
    return draw.choice(choices + (actions_on_addresses() if VERSION == 3 else []))


greeting: dict[str, object] = {"version": VERSION, "tick_seconds": 0.01}
if VERSION == 2:
    greeting["census"] = True
else:
    greeting |= {"sites": True, "probes": True, "faults": True, "sample_period": 199}
    greeting["swappiness"] = draw.choice([None, 0, 200])
    greeting["orders"] = {"census": True, "at_limit": {}} | orders([])
print(json.dumps(greeting), flush=True)
for answers, line in enumerate(sys.stdin):
    question = json.loads(line)
    places = question.get("pages", {}).values()
    known = [first + draw.randrange(count) for runs in places for first, count in runs]
    answer: dict[str, object] = {"state": {"answers": answers}}
    answer["actions"] = [action(known) for _ in range(draw.randrange(5))]
    if VERSION == 3:
        answer["orders"] = orders(list(question.get("sites", {})))
    print(json.dumps(answer), flush=True)
