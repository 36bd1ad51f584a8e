"""The files that a plot can go to, known without loading Matplotlib."""

from pathlib import Path

from eh_envs.files import PathLike

SUFFIXES = (".png", ".pdf", ".svg")


def check_picture(path: PathLike | None) -> None:
    """Before the work, so that a slip of the keyboard does not cost it."""
    if path is not None and (Path(path).suffix.lower() not in SUFFIXES or Path(path).is_dir()):
        raise ValueError(f"plot needs a file name that ends in {' or '.join(SUFFIXES)}, not {str(path)!r}")
