import json
import sys

import pytest

from tests.helpers import finish, script

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")


def outcomes(stage, folder):
    return json.loads(finish(script("tests/support/forked_children.py", stage, cwd=folder))[0])


def test_a_forked_child_works_or_names_spawn(tmp_path):
    found = outcomes("after_importing", tmp_path)
    assert found == dict.fromkeys(found, "refused") | {"nothing used": "works", "arrays": "works"}


def test_a_child_that_is_the_first_to_import_the_library_is_told_too(tmp_path):
    assert outcomes("before_importing", tmp_path) == {"fit": "refused"}
    assert outcomes("polars_before_importing", tmp_path) == {"unused": "works", "used": "refused"}
