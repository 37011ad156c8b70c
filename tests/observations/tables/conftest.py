import pytest

from torchda.io.tables import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Saves text or bytes as table.csv and reads it; the wanted column is `x` unless others are named."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns or ["x"], **options)

    return read


@pytest.fixture(params=["pandas", "csv", "semicolon", "tab", "xlsx", "parquet"])
def save(request, tmp_path):
    """Turns a DataFrame into a source of each kind."""
    path = tmp_path / f"table.{request.param}"

    def save(frame):
        if request.param == "pandas":
            return frame
        if request.param == "xlsx":
            frame.to_excel(path, index=False)
        elif request.param == "parquet":
            pytest.importorskip("pyarrow")
            frame.to_parquet(path)
        else:
            frame.to_csv(path, index=False, sep={"csv": ",", "semicolon": ";", "tab": "\t"}[request.param])
        return path

    return save
