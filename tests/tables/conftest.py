import pytest

from mtad_jax.tables import ReadOptions, read_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "export"

    def written_and_read(content, layout=None, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options), layout)

    return written_and_read
