"""Wu 2008, Tables 3.1 and 3.2: the optimal offer of reserve."""

from ilmgym.envs.common.figures import Figure, erratum, reproduced
from ilmgym.envs.reserve import call_option
from ilmgym.envs.reserve.call_option import CallOption

_MAX_OFFER_MW = 250.0
# The printed offer; then the benefits from energy and reserve, without a call and with one.
_TABLES = {
    "Wu 2008, Table 3.1": (162.83, (166200.0, 81.415, 136250.80, 13607.55)),
    "Wu 2008, Table 3.2": (175.79, (166200.0, 87.90, 133924.03, 14649.56)),
}


def figures() -> list[Figure]:
    option = CallOption()
    as_printed_mw = float(call_option.printed_offer_mw(option, _MAX_OFFER_MW))
    rows = [
        reproduced(
            "Wu 2008, Table 3.1", "Offer by eq. 3.14 as printed (MW)", 162.83, as_printed_mw, 0.005
        ),
        erratum(
            "Wu 2008, section 3.5",
            "Offer in the running text (MW)",
            163.81,
            as_printed_mw,
            "It agrees with neither eq. 3.14 nor Table 3.1.",
        ),
        erratum(
            "Wu 2008, eq. 3.14",
            "Offer that maximises eq. 3.10 (MW)",
            162.83,
            _best_offer_mw(option),
            "The printed denominator has p where differentiation gives p squared.",
        ),
        erratum(
            "Wu 2008, Table 3.2",
            "Offer at a correlation of 0.0005 (MW)",
            175.79,
            _best_offer_mw(option._replace(correlation=0.0005)),
            "Eq. 3.15 multiplies two variances and drops p, and eq. 3.18 does not give the printed "
            "offer either. Computed with a proper covariance.",
        ),
    ]
    for source, (offer_mw, printed) in _TABLES.items():
        benefits = {
            "Energy benefit, not called": call_option.energy_benefit(option, option.load_mw),
            "Reserve benefit, not called": call_option.reserve_benefit(option, offer_mw, 0),
            "Energy benefit, called": call_option.energy_benefit(option, option.load_mw - offer_mw),
            "Reserve benefit, called": call_option.reserve_benefit(option, offer_mw, 1),
        }
        rows += [
            reproduced(source, f"{name} ($/h)", value, computed, 0.05, "At the printed offer.")
            for (name, computed), value in zip(benefits.items(), printed, strict=True)
        ]
    return rows


def _best_offer_mw(option: CallOption) -> float:
    return float(call_option.best_offer_mw(call_option.utility_parabola(option), _MAX_OFFER_MW))
