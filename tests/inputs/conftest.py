import pytest

from dasksparc.inputs import read_input


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name, in a folder with an awkward name, and read it."""
    folder = tmp_path / "my données"
    folder.mkdir()

    def save_and_read(content, name="a.xyz", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_input(folder / name, **options)

    save_and_read.folder = folder
    return save_and_read
