"""Numbers in sentences."""

import itertools
import math


def figures(*values: float) -> list[str]:
    """With just enough digits to tell them apart.

    >>> figures(12.06, 48.2, 53.0), figures(1000012.3, 1000040.0), figures(0.0)
    (['12.1', '48.2', '53'], ['1,000,012', '1,000,040'], ['0'])
    """
    finite = sorted({value for value in values if math.isfinite(value)})
    largest = max(map(abs, finite), default=0) or 1
    gap = min((high - low for low, high in itertools.pairwise(finite)), default=largest)
    digits = min(max(3, 2 + math.floor(math.log10(largest)) - math.floor(math.log10(gap))), 9)
    return [f"{float(f'{value:.{digits}g}') + 0:,.12g}" for value in values]


def spoken(names: list[str], most: int = 4) -> str:
    """
    >>> spoken(["a"]), spoken(["a", "b", "c"]), spoken(list("abcdef"))
    ('a', 'a, b and c', 'a, b, c and 3 more')
    """
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
