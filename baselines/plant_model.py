"""Fit the Markov model that FlexiblePlant uses without files, and write it into the package.

    python baselines/plant_model.py FOLDER

FOLDER holds Energinet's exports for eastern Denmark: Elspot_DK2.csv, mFRRDK2_2021.csv and
realtimeDK2_2021.csv.
"""

import json
import sys
from pathlib import Path

import numpy as np

from ilmgym.envs.plant.case import MODEL_FILE, FlexiblePlantParams, RealWeeks
from ilmgym.envs.plant.model import fit_markov

CREDIT = (
    "Statistics fitted by baselines/plant_model.py to the hourly spot prices, manual reserve "
    "prices, activations and balancing prices of eastern Denmark (DK2) in 2021, in EUR. Source: "
    "Energinet, Energi Data Service, CC BY 4.0; the spot prices originate with Nord Pool."
)


def danish_files(folder: str | Path) -> dict[str, str]:
    return {
        "prices": f"{folder}/Elspot_DK2.csv?column=SpotPriceEUR",
        "reserve_prices": f"{folder}/mFRRDK2_2021.csv?column=mFRR_UpPriceEUR",
        "activations": f"{folder}/realtimeDK2_2021.csv?column=RegulatingPowerUp",
        "balancing_prices": f"{folder}/realtimeDK2_2021.csv?column=BalancingPowerPriceUpEUR",
    }


def main(folder: str) -> None:
    sections = [f'"credit": {json.dumps(CREDIT)}']
    for hours in (1, 4):
        params = FlexiblePlantParams.parse(
            danish_files(folder) | {"days": "all", "block_hours": hours}
        )
        model = fit_markov(RealWeeks(params).quotes, hours, lead=1)
        lines = [
            f'  "{name}": {json.dumps(np.round(value, 4).tolist(), separators=(",", ":"))}'
            for name, value in model._asdict().items()
        ]
        sections.append(f'"{hours}-hour blocks": {{\n' + ",\n".join(lines) + "\n}")
    MODEL_FILE.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
