"""Running another checkout of the project beside this one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]


@contextmanager
def laid_out(root: Path) -> Iterator[Path]:
    """A folder in which Python finds the checkout at `root` as `dcc`, before any installed one."""
    with tempfile.TemporaryDirectory() as home:
        (package := Path(home, "dcc")).mkdir()
        inside = map(root.resolve().joinpath, ("learners", "envs", "callbacks"))
        for part in (*inside, *(root.resolve() / "dcc").iterdir()):
            if not (package / part.name).exists():
                (package / part.name).symlink_to(part)
        yield Path(home)
