"""The page that the report and the dashboard share. It holds all its scripts, Plotly's among them."""

import base64
import functools
import gzip
import hashlib
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from mtad_jax import __version__

_SCRIPTS = ("dom.js", "charts.js", "tables.js", "entity.js", "page.js")


def _asset(name: str) -> str:
    return (resources.files("mtad_jax.report") / "assets" / name).read_text(encoding="utf-8")


def _allowed(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


@functools.cache
def _plotly() -> tuple[str, str]:
    """Packed to a third of its size, and its hash."""
    script = get_plotlyjs()
    return base64.b64encode(gzip.compress(script.encode(), 5, mtime=0)).decode(), _allowed(script)


def render(live: bool, **fields: Any) -> str:
    """Only the scripts whose hashes the page lists can run in it, whatever the data holds."""
    script = '"use strict";\n' + "".join(
        map(_asset, (*_SCRIPTS, *(["live.js"] if live else ["verdicts.js", "offline.js"])))
    )
    plotly, plotly_hash = _plotly()
    policy = (
        f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src {_allowed(script)} {plotly_hash}"
    )
    template = jinja2.Environment(autoescape=True).from_string(_asset("page.html"))
    assets = {"style": _asset("page.css"), "script": script, "plotly": plotly}
    return template.render(
        {name: Markup(text) for name, text in assets.items()},
        policy=policy + "; connect-src 'self'" * live,
        live=live,
        version=__version__,
        **fields,
    )
