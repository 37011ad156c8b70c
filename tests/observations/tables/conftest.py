import pytest

from torchda.observations.tables import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Saves text or bytes as table.csv and reads it; the wanted column is `x` unless others are named."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns or ["x"], **options)

    return read
