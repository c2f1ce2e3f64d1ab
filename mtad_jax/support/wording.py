"""Numbers in sentences."""

import math
from collections.abc import Sequence


def figures(*values: float) -> list[str]:
    """With just enough digits to tell them apart.

    >>> figures(12.06, 48.2, 53.0), figures(1000012.3, 1000040.0), figures(0.0)
    (['12.1', '48.2', '53'], ['1,000,012', '1,000,040'], ['0'])
    """

    def figure(value: float) -> str:
        gap = min((abs(value - other) for other in values if other != value and math.isfinite(other)), default=math.inf)
        closeness = math.log10(abs(value) / gap) if 0 < abs(value) / gap < math.inf else 0
        return f"{float(f'{value:.{min(max(3, 2 + math.ceil(closeness)), 12)}g}') + 0:,.12g}"

    return [figure(float(value)) for value in values]


def spoken(names: Sequence[str], most: int = 4) -> str:
    """
    >>> spoken(["a"]), spoken(["a", "b", "c"]), spoken(list("abcdef"))
    ('a', 'a, b and c', 'a, b, c and 3 more')
    """
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
