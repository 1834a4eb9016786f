"""Does pay-as-bid lower what the operator pays, once the bidders have learnt?

Writes pay-as-bid.svg and pay-as-bid.csv. The six runs are kept in runs/pay-as-bid.
"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import ilmgym

rows = []
for pricing in ("uniform", "pay-as-bid"):
    for seed in range(3):
        folder = Path(f"runs/pay-as-bid/{pricing}-{seed}")
        results = ilmgym.train(
            "ILAuction",
            folder,
            {"pricing": pricing},
            seed=seed,
            self_play=True,
            resume=folder.exists(),
        )
        wanted = ("truthful_operator_cost", "operator_cost", "markup", "exploitability_ratio")
        rows.append({"pricing": pricing, "seed": seed} | {name: results[name] for name in wanted})
table = pd.DataFrame(rows)
table.round(3).to_csv("pay-as-bid.csv", index=False)
print(table.round(3).to_string(index=False))

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
for colour, (pricing, runs) in enumerate(table.groupby("pricing", sort=False)):
    costs = runs[["truthful_operator_cost", "operator_cost"]].to_numpy().T
    lines = axes.plot(["bids at cost", "learnt bids"], costs, "o-", color=f"C{colour}")
    lines[0].set_label(pricing)
axes.set(ylabel="What the operator pays (\\$/h)", xlim=(-0.3, 1.3))
axes.legend(title="Pricing (three seeds)", loc="lower right")
figure.savefig("pay-as-bid.svg")
