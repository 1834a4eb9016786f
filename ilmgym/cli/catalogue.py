"""`ilmgym list`, `show` and `plugins`."""

import inspect
import warnings
from dataclasses import asdict
from typing import Any

from ilmgym.cli.terminal import Env, Json, NothingToSet, Set, parse_pairs, print_json, print_table
from ilmgym.errors import InputError
from ilmgym.plugins import registry
from ilmgym.plugins.hooks import KINDS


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
    """Show an environment's manual, parameters, spaces and policies."""
    import pandas as pd

    from ilmgym.core.make import make_market
    from ilmgym.experiments.evaluation.policies import policy_names
    from ilmgym.experiments.reports.formatting import cell_text
    from ilmgym.experiments.training.algorithms import algorithms_for, full_recipe

    market = make_market(env, parse_pairs(settings))
    recipe = full_recipe(market, None, {})
    facts = _headline(registry.market_name(env), market) | {
        "horizon": market.horizon,
        "observation_space": str(market.observation_space),
        "action_space": str(market.action_space),
        "policies": policy_names(market),
        "algorithms": algorithms_for(market),
        "recipe": asdict(recipe),
    }
    parameters = [
        {"name": row["name"], "value": getattr(market.params, row["name"])} | row
        for row in market.Params.describe()
    ]
    if as_json:
        return print_json(facts | {"parameters": parameters})
    print(inspect.getdoc(market), end="\n\n")
    if parameters:
        print_table(pd.DataFrame(parameters, dtype=object).drop(columns="default"), "Parameters")
    for name, value in facts.items():
        if name != "summary":
            print(f"{name.replace('_', ' ').capitalize()}: {cell_text(value)}")
    return None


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
