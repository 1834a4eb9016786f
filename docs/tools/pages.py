"""MkDocs hooks: a page for each environment, and mathematics that needs no script."""

import html
import inspect
import io
import re
from typing import Any

import gymnasium as gym
from latex2mathml.converter import convert
from matplotlib.image import imsave
from mkdocs.structure.files import File, Files

from ilmgym.experiments.reports.formatting import markdown_table
from ilmgym.plugins import builtin
from ilmgym.plugins.registry import market_id

NAMES = list(builtin.ilmgym_markets())
MATHS = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_config(config: Any) -> None:
    section = next(entry for entry in config.nav if "Environments" in entry)
    section["Environments"] = [f"envs/{name}.md" for name in NAMES]


def on_files(files: Files, config: Any) -> None:
    for name in NAMES:
        env: Any = gym.make(market_id(name), render_mode="rgb_array")
        env.reset(seed=0)
        env.step(env.unwrapped.optimal_action())
        png = io.BytesIO()
        imsave(png, env.render(), format="png")
        page = environment_page(name, env.unwrapped.market)
        files.append(File.generated(config, f"envs/{name}.png", content=png.getvalue()))
        files.append(File.generated(config, f"envs/{name}.md", content=page))


def on_page_content(content: str, **_: Any) -> str:
    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return MATHS.sub(mathml, content)


def environment_page(name: str, market: Any) -> str:
    summary, _, manual = (inspect.getdoc(market) or "").partition("\n\n")
    before, heading, after = manual.partition("## Benchmarks")
    facts = [f"`{market_id(name)}`", f"[{market.reference}](../environments.md#references)"]
    facts += [f"`{market.action_space}`", f"`{market.observation_space.shape}`"]
    parameters = [
        [f"`{row['name']}`", row["default"], row["unit"], row["description"]]
        for row in market.Params.describe()
    ]
    return "\n\n".join(
        [
            f"# {name}",
            summary,
            markdown_table(["Id", "Reference", "Actions", "Observation shape"], [facts]),
            f"![One decision of {name}, taken optimally]({name}.png)",
            before,
            "## Parameters",
            markdown_table(["Name", "Default", "Unit", "Meaning"], parameters),
            heading + after,
        ]
    )
