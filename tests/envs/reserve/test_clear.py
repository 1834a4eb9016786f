import pytest

from ilmgym import InputError
from ilmgym.envs.reserve import paper as wu_reserve
from ilmgym.experiments.clear import clear


@pytest.mark.parametrize(
    ("settings", "objective"),
    [
        ({}, 142_000),
        ({"solver": "milp"}, 142_000),
        ({"load": "false"}, 170_000),
        ({"method": "sequential"}, 150_000),
        ({"method": "sequential", "load": "false"}, 240_000),
    ],
)
def test_wus_case_and_its_money_balance(settings, objective):
    cleared = clear("reserve", settings)
    assert cleared.objective == pytest.approx(objective) and cleared.reference == "exact"
    assert cleared.tables["awards"]["payment_per_h"].sum() == pytest.approx(objective)


def test_a_users_files_with_a_shortage(tmp_path):
    offers, requirements = tmp_path / "offers.csv", tmp_path / "requirements.csv"
    offers.write_text("Supplier;Product;Quantity (MW);Price\n=1+1;Regulation;1.200;2\n")
    requirements.write_text("product,requirement_mw\nspinning,1250\n")
    files = {"offers": f"{offers}?decimal=comma", "requirements": requirements}
    result = clear("reserve", files | {"shortage_price": 100}).to_json()
    assert (result["objective"], result["shortage_mw"]) == (1200 * 2 + 50 * 100, 50)
    assert [(row["supplier"], row["award_mw"]) for row in result["awards"]] == [("=1+1", 1200)]
    with pytest.raises(InputError, match="load=false is for Wu's offers"):
        clear("reserve", files | {"load": False})


def test_the_printed_tables_are_costed_right_but_are_not_optimal():
    figures = wu_reserve.figures()[12:]
    assert {figure.status for figure in figures} == {"reproduced", "erratum"}
    errata = [(figure.printed, figure.computed) for figure in figures if figure.status == "erratum"]
    assert errata == [(4, 400), (178_000, 170_000), (150_000, 142_000)]
