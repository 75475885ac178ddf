"""Tell whether two `units` attributes mean the same, however they are spelled."""

import re
from collections import Counter

from mfgp_torch.errors import warn

_SPELLINGS = {
    "K": r"(deg(ree)?s?_?)?(k|kelvins?)",
    "degC": r"(deg(ree)?s?_?)?(c|celsius|centigrade)",
    "degF": r"(deg(ree)?s?_?)?(f|fahrenheit)",
    "degree": r"deg(ree)?s?_?(n|north|e|east)?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "kg": r"kilograms?",
    "s": r"sec(ond)?s?",
    "h": r"hrs?|hours?",
    "d": r"days?",
    "knot": r"kts?|knots?",
    "Pa": r"pa|pascals?",
    "hPa": r"hpa|hectopascals?|mb|mbar|millibars?",
    "W": r"watts?",
    "%": r"percent",
    "": r"fraction|dimensionless|unitless|none",
}


def _powers(units: str) -> dict[str, float]:
    """The power of each unit in a product such as "m s-1" or "metres/second"."""
    text = units.translate(str.maketrans({"°": "deg", "⁻": "-", "¹": "1", "²": "2", "³": "3"}))
    text = re.sub(r"(deg(?:ree)?s?) ", r"\1_", re.sub(r"\*\*|\^", "", text), flags=re.I)
    text = text.replace(" per ", "/")
    powers = Counter[str]()
    for divided, name, power in re.findall(r"(/?)\s*((?:[^\W\d]|%)+|\d[\d.e-]*)(-?\d+)?", text):
        if name[0] in "0123456789." and re.fullmatch(r"\d*\.?\d+(e-?\d+)?|\d+\.", name):
            name = "" if float(name) == 1 else str(float(name))
        name = next((k for k, v in _SPELLINGS.items() if re.fullmatch(v, name, re.I)), name)
        powers[name] += int(power or 1) * (-1 if divided else 1)
    return {name: power for name, power in powers.items() if name and power}


def check_units(given: object, expected: str | None, name: str) -> None:
    """Warn if an array's `units` attribute means something else than the ensemble's."""
    units = getattr(given, "attrs", {}).get("units")
    if units and expected and _powers(str(units)) != _powers(str(expected)):
        warn(
            f"The units of {name} are {units!r}, but the ensemble's are {expected!r}. Nothing is "
            "converted, and results carry the ensemble's label. Convert one, or mend the attribute."
        )
