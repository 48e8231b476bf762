"""Format numbers for tables."""

import math


def with_error(value: float, error: float) -> tuple[str, str, str]:
    """Format a value, its standard error to two digits, and their ratio as a percentage.

    The value has the digits that the error leaves meaningful, but between four and ten.
    """
    if not math.isfinite(value):
        return "undefined", "", ""
    if not math.isfinite(error):
        return number(value, 4), "undetermined", ""
    digits = 6
    if error > 0 and value != 0:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    share = 100 * error / abs(value) if value else math.inf
    percent = "" if value == 0 else "> 100%" if share > 100 else f"{number(share, 2)}%"
    percent = "< 0.01%" if share < 0.01 else percent
    shown, margin = number(value, min(max(digits, 4), 10)), number(error, 2)
    if (power := shown.partition("e")[2]) and 0.1 <= share <= 100:  # As 1.057e6 and 0.013e6.
        margin = f"{number(error / 10.0 ** int(power), 2)}e{power}"
    return shown, margin, percent


def interval(low: float, high: float) -> str:
    """Format the ends of an interval, with the digits that show its width to two."""
    digits, size = 3, max(abs(low), abs(high))
    if 0 < high - low < math.inf:
        digits = math.floor(math.log10(size)) - math.floor(math.log10(high - low)) + 2
    return " to ".join(number(end, min(max(digits, 3), 10)) for end in (low, high))


def number(value: float, digits: int = 3) -> str:
    """Format a number to ``digits`` significant digits, with an exponent if it is extreme."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= (power := int(exponent)) < 5:
        return f"{float(f'{mantissa}e{power}'):.{max(digits - 1 - power, 0)}f}"
    return f"{mantissa}e{power}"


def given(value: float) -> str:
    """Format a number that the user typed, without trailing zeros."""
    mantissa, mark, exponent = number(value, 7).partition("e")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + mark + exponent
