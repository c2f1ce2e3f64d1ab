"""A user's own model, as the manual has it."""

import re

from tests.helpers import ROOT

PAGE = (ROOT / "docs/adding-a-model.md").read_text(encoding="utf-8")
SOURCE = re.search(r"^```python\n(# blend.py\n.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]


def write_model(folder, *replacements, name="blend.py"):
    """Returns its name for --model. `replacements` are pairs of old and new text."""
    source = SOURCE
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in source
        source = source.replace(old, new)
    (folder / name).write_text(source, encoding="utf-8")
    return f"{folder / name}:blend"
