"""`ilmgym list`, `show` and `plugins`."""

import inspect
import warnings
from typing import Any

from ilmgym.cli.terminal import Env, Json, NothingToSet, Set, parse_pairs, print_json, print_table
from ilmgym.errors import InputError
from ilmgym.plugins import registry
from ilmgym.plugins.hooks import KINDS

_MOST_ROWS = 300


def list_environments(settings: NothingToSet = None, as_json: Json = False) -> None:
    """List the environments."""
    import pandas as pd

    from ilmgym.core.make import market_class

    rows = []
    for name in registry.names("markets"):
        try:
            rows.append(_headline(name, market_class(name)))
        except InputError as error:
            warnings.warn(str(error), stacklevel=1)
    print_json(rows) if as_json else print_table(pd.DataFrame(rows))


def show(env: Env, settings: Set = None, as_json: Json = False) -> None:
    """Show an environment's manual, the parameters in force, and what its numbers mean."""
    from ilmgym.core.episodes import Episodes
    from ilmgym.core.make import make_market
    from ilmgym.experiments.evaluation.play import first_episodes
    from ilmgym.experiments.evaluation.policies import policy_names
    from ilmgym.experiments.runs import with_networks_described
    from ilmgym.experiments.training.algorithms import algorithms_for, full_recipe, plain_recipe

    market = make_market(env, parse_pairs(settings))
    facts = _headline(registry.market_name(env), market) | {
        "role": market.role,
        "currency": market.currency,
        "horizon": market.horizon,
        "observation_space": str(market.observation_space),
        "action_space": str(market.action_space),
        "policies": policy_names(market),
        "algorithms": algorithms_for(market),
        "recipe": plain_recipe(full_recipe(market, None, {})),
    }
    in_force = with_networks_described(dict(market.params) | market.values_in_force())
    episodes = Episodes(market, 1)
    episodes.start(first_episodes(0, 1))
    meaning = {
        "parameters": [
            {"name": row["name"], "value": in_force[row["name"]]} | row
            for row in market.Params.describe()
        ],
        "values_in_force": in_force,
        "observation_names": list(market.observation_names),
        "action_names": list(market.action_names),
        "scenario": {name: c.item(0) for name, c in market.read_scenario(episodes.state).items()},
        "remarks": ([f"Series: {market.days.summary}."] if market.days else []) + [*market.remarks],
    }
    if as_json:
        return print_json(facts | meaning)
    print(inspect.getdoc(market), end="\n\n")
    return _print_manual(facts, meaning)


def _print_manual(facts: dict[str, Any], meaning: dict[str, Any]) -> None:
    import pandas as pd

    from ilmgym.experiments.reports.formatting import brief_text, cell_text

    described = {row["name"]: row for row in meaning["parameters"]}
    tables: dict[str, list[dict[str, Any]]] = {
        "Parameters in force": [
            {"name": name, "value": brief_text(value)}
            | {key: described.get(name, {}).get(key, "") for key in ("unit", "description")}
            for name, value in meaning["values_in_force"].items()
        ],
        **{
            kind.capitalize(): [
                {"entry": entry, "name": name}
                for entry, name in enumerate(meaning[f"{kind}_names"])
            ]
            for kind in ("observation", "action")
        },
        "Scenario: the inputs of a decision, which `decide` and `reset` take": [
            {"name": name, "with seed 0": value} for name, value in meaning["scenario"].items()
        ],
    }
    for title, rows in tables.items():
        if len(rows) > _MOST_ROWS:
            title += f": the first {_MOST_ROWS} of {len(rows)} (--json has all)"
        if rows:
            print_table(pd.DataFrame(rows[:_MOST_ROWS], dtype=object), title)
    for name, value in facts.items():
        if name != "summary":
            print(f"{name.replace('_', ' ').capitalize()}: {cell_text(value)}")
    for remark in meaning["remarks"]:
        print(remark)


def plugins(settings: NothingToSet = None, as_json: Json = False) -> None:
    """List what each plugin provides, and its faults."""
    found = registry.overview()
    if as_json:
        return print_json(found)
    for plugin in found:
        print(plugin["distribution"])
        for kind in KINDS:
            if plugin[kind]:
                print(f"  {kind}: {', '.join(plugin[kind])}")
        for fault in plugin["faults"]:
            print(f"  fault: {fault}")
    return None


def _headline(name: str, market: Any) -> dict[str, Any]:
    return {
        "id": registry.market_id(name),
        "reference": market.reference,
        "sequential": market.sequential,
        "summary": (market.__doc__ or "").strip().partition("\n")[0],
    }
