"""A setting that holds for all channels, or for those that a name or a pattern such as `disk*` picks."""

import fnmatch
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NewType

from mtad_jax.errors import require, require_known

ByChannel = NewType("ByChannel", tuple[tuple[str, str], ...])  # patterns with their values, which JSON can hold
EVERY = "*"

_ITEM = re.compile(r"(?:\{[^}]*\}|[^,])+")  # a Prometheus channel's name has commas between its braces


def by_channel(given: Any, name: str, checked: Callable[[Any], str]) -> ByChannel:
    """From one value, a mapping, pairs, or a command line's text.

    >>> by_channel("up, io{disk=a,op=read}=down", "direction", str)
    (('*', 'up'), ('io{disk=a,op=read}', 'down'))
    """
    if isinstance(given, str):
        given = [item.strip().rpartition("=")[::2] for item in _ITEM.findall(given) if item.strip()]
    elif isinstance(given, Mapping):
        given = list(given.items())
    elif not isinstance(given, list | tuple):
        given = [] if given is None else [(EVERY, given)]
    are_pairs = all(isinstance(item, list | tuple) and len(item) == 2 for item in given)
    require(are_pairs, f"{name} takes one value for all channels, or a value for each name, not {given!r}.")
    return ByChannel(tuple({str(pattern).strip() or EVERY: checked(value) for pattern, value in given}.items()))


def _picks(pattern: str, channel: str) -> bool:
    """A metric's name picks all its channels, as `disk` does `disk{device=sda}`."""
    channel, pattern = channel.casefold(), pattern.casefold()
    return fnmatch.fnmatchcase(channel, pattern.replace("[", "[[]")) or channel.startswith(pattern + "{")


def value_for(rules: ByChannel, channel: str) -> str | None:
    """The most exact pattern that fits decides, and of two such the later.

    >>> [value_for((("disk*", "up"), ("*", "down")), channel) for channel in ("disk_io", "cpu")]
    ['up', 'down']
    """
    fitting = [(pattern, value) for pattern, value in reversed(rules) if _picks(pattern, channel)]
    return max(fitting, key=lambda rule: (rule[0] == channel, len(rule[0].replace("*", ""))))[1] if fitting else None


def unmatched(rules: ByChannel, channels: Sequence[str]) -> list[str]:
    return [pattern for pattern, _ in rules if not any(_picks(pattern, channel) for channel in channels)]


def require_channels(rules: ByChannel, name: str, channels: Sequence[str]) -> None:
    for pattern in unmatched(rules, channels):
        require_known(f"channel in {name}:", pattern, channels)


def in_words(rules: ByChannel) -> str:
    """
    >>> in_words((("*", "up"), ("flow", "down")))
    'down for flow; up for the other channels'
    """
    named = [f"{value} for {pattern}" for pattern, value in rules if pattern != EVERY]
    others = "the other channels" if named else "every channel"
    return "; ".join(named + [f"{value} for {others}" for pattern, value in rules if pattern == EVERY])
