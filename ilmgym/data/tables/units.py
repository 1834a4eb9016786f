"""The unit that a header names, and the factor that brings its values to MW and money per MWh."""

import re
from dataclasses import dataclass

PRICE_WORDS = re.compile(
    r"price|preis|prijs|precio|prezzo|pre[cç]o\b|pris(er)?\b|hinta|tarif|rrp\b|lb?mp|価格|"
    r"プライス|\b(prix|cena|mcp|mcpc|smp|spp|pun|hoep|usep|ptf|pld)\b"
)
_CURRENCY = re.compile(
    r"(?<![a-z])(eur|usd|gbp|dkk|nok|sek|aud|cad|nzd|chf|pln|czk|huf|ron|bgn|jpy|inr|brl|zar|sgd"
    r"|cny|krw|mxn|kr)(?:os?)?(?=ct|cent|[^a-z]|$)|[€£$¥円]"
)
_SIGNS = {"€": "EUR", "£": "GBP", "円": "JPY", "KR": "kr"}
_CENTS = re.compile(
    r"(?<![a-z])(?<!per )(?:eur|euro)?(cents?|pence|[øö]re|snt)(?![a-z])|¢"
    r"|(?<![a-z])(?:eur)?(ct|c|p|rp|gr|ore)\.? ?(?=/|per |pro |je |[kmg]wh)"
)
_CURRENCY_OF_CENTS = {"ct": "EUR", "snt": "EUR", "p": "GBP", "pence": "GBP", "rp": "CHF"}
_POWER = re.compile(
    r"(?P<per>(?:/|\b(?:per|pro|je)) ?\(? ?)?\b(?P<size>[kmg])(?P<of>wh|w|var|va)(r|el?)?\b"
)
_SPELT_OUT = re.compile(r"(kilo|mega|giga) ?watt[- ]?(hours?|stunden?)?")
_MASS = re.compile(r"\b(k?g|t|lbs?|tons?|tonnes?) ?(co[2₂] ?\w*)? ?(/|per\b)")
_PER_HOURS = re.compile(r"(?:/|per) ?([1-9]\d?) ?h\b")
_IN_MEGA = {"k": 1e-3, "m": 1.0, "g": 1e3}
_SPELLINGS = {"w": "W", "wh": "Wh", "va": "VA", "var": "var"}
_WORD_BREAK = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=per)|(?<=[A-Z])(?=(?!.per)[A-Z][a-z]{2})|_"
)


@dataclass(frozen=True)
class Unit:
    """Values in the unit `written`, times `factor`, are in the unit `name`."""

    written: str = ""
    name: str = ""
    factor: float = 1.0
    currency: str | None = None
    is_price: bool = False
    """Whether it is money for each unit of energy or power."""
    is_bare_cents: bool = False
    """Whether it is cents of an unnamed amount, which is often a kWh."""


def spaced(header: str) -> str:
    """`header` in lower case with its words apart: "SpotPriceEUR" is "spot price eur"."""
    apart = re.sub(
        r"[kKMG](W[hH]?(r|el?)?|VA[rR]?)(?![a-z])", lambda m: f" {m[0].lower()} ", header
    )
    return " ".join(_WORD_BREAK.sub(" ", apart).lower().split())


def unit_in(header: str) -> Unit:
    """The unit in a text such as "Price in ct/kWh", "price_eur_mwh" or "Load [GW]"."""
    text = _SPELT_OUT.sub(lambda m: f"{m[1][0]}w{'h' * bool(m[2])}", spaced(header))
    text = re.sub(r"\bdollars?\b", "$", text)
    named, cents, power = _CURRENCY.search(text), _CENTS.search(text), _POWER.search(text)
    currency = named and _SIGNS.get(sign := (named[1] or named[0]).upper(), sign)
    coin = cents and (cents[1] or cents[2] or cents[0])
    if power is None:
        return Unit(coin or currency or "", currency or "", 1.0, currency, False, bool(cents))
    amount = power["size"].upper().replace("K", "k") + _SPELLINGS[power["of"]]
    mega, size = "M" + amount[1:], _IN_MEGA[power["size"]]
    if mass := _MASS.search(text):
        return Unit(f"{mass[1]}/{amount}", f"{mass[1]}/{amount}")
    if not (power["per"] or named or PRICE_WORDS.search(text) or (cents and not cents[2])):
        return Unit(amount, mega, size)
    currency = currency or _CURRENCY_OF_CENTS.get(coin or "")
    block = _PER_HOURS.search(text)
    hourly = "/h" if block or re.search(r"w ?\)? ?(/|per|\*|·|-) ?h", text) else ""
    written = f"{coin or currency or 'money'}/{amount}{f'/{block[1]}h' if block else hourly}"
    factor = (10.0 if cents else 1000.0) / (1000 * size) / (int(block[1]) if block else 1)
    return Unit(written, f"{currency or 'money'}/{mega}{hourly}", factor, currency, True)


def conversion_remark(column: str, unit: Unit) -> str:
    return f"{column!r} was converted from {unit.written} to {unit.name} (times {unit.factor:g})"
