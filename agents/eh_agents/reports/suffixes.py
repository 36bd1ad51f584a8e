"""The files that a plot or a table can go to, known without loading Matplotlib."""

from pathlib import Path

from eh_envs.files import PathLike

SUFFIXES = (".png", ".pdf", ".svg")


def check_suffix(path: PathLike | None, option: str, *suffixes: str) -> None:
    """Before the work, so that a slip of the keyboard does not cost it."""
    if path is not None and (Path(path).suffix.lower() not in suffixes or Path(path).is_dir()):
        raise ValueError(f"{option} needs a file name that ends in {' or '.join(suffixes)}, not {str(path)!r}")


def check_picture(path: PathLike | None) -> None:
    check_suffix(path, "plot", *SUFFIXES)
