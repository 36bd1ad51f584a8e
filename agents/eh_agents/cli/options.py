"""Options that the commands share."""

import ast
import contextlib
import functools
import inspect
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from eh_envs.traces import Trace, read_trace
from eh_envs.traces.trace import BUILT_IN

Task = Annotated[str, Argument(help="A task id, such as EH/SingleNode-v0.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter of the task.")]
Hp = Annotated[list[str] | None, Option("--hp", metavar="NAME=VALUE", help="Change a setting of the agent.")]
Steps = Annotated[int | None, Option(help="Training steps, instead of the shipped number.")]
Seed = Annotated[int, Option(min=0, help="The seed.")]
Central = Annotated[bool, Option("--central", help="Train one controller for all the nodes.")]
Include = Annotated[list[str] | None, Option(metavar="NAME|all", help="Compute a baseline that takes minutes.")]
NoCache = Annotated[bool, Option("--no-cache", help="Neither read nor keep solutions on disk.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
TraceFile = Annotated[str | None, Option("--trace", metavar="FILE", help="Replay this harvest trace.")]

_READING = {
    "slot": (str, "Slot length: seconds, or such as 15min."),
    "column": (str, "The readings' header or position."),
    "time_column": (str, "The times' header or position."),
    "date_order": (str, "dmy, mdy or ymd."),
    "decimal": (str, "The decimal mark."),
    "encoding": (str, "The text encoding."),
    "unit": (str, "The readings' unit, such as mW or W/m2."),
    "quantum": (float, "Joules in an energy quantum."),
    "area": (float, "The panel's area in square metres."),
    "efficiency": (float, "The panel's efficiency, from 0 to 1."),
}
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str) -> Any:
    """A number, a truth value, a list with or without brackets, or else the text itself."""
    for reader in (lambda text: _WORDS[text.lower()], json.loads, ast.literal_eval):
        with contextlib.suppress(KeyError, ValueError, SyntaxError, RecursionError):
            return reader(text.strip())
    return text.strip()


def split_pair(pair: str, option: str) -> tuple[str, str]:
    name, equals, value = pair.partition("=")
    if not (name.strip() and equals):
        raise ValueError(f"{option} takes NAME=VALUE, not {pair!r}")
    return name.strip(), value


def parse_pairs(pairs: list[str] | None, option: str) -> dict[str, Any]:
    return {name: parse_value(value) for name, value in (split_pair(pair, option) for pair in pairs or ())}


def task_parameters(pairs: list[str] | None, trace: Any = None) -> dict[str, Any]:
    """Checked against the family first, so that a name such as `seed` cannot pass for an option of the command."""
    from eh_envs.parameters import did_you_mean
    from eh_envs.registry import families, model_class

    parameters = parse_pairs(pairs, "--set")
    known = {name for family in families() for name in model_class(family).model_fields}
    for name in parameters.keys() - known:
        raise ValueError(
            f"unknown parameter {name!r}; {did_you_mean(name, sorted(known), '`eh-bench list TASK` shows them')}"
        )
    return parameters if trace is None else {**parameters, "trace": trace}


def agent_settings(pairs: list[str] | None, steps: int | None) -> dict[str, Any]:
    return {**parse_pairs(pairs, "--hp"), **({} if steps is None else {"steps": steps})}


def _loaded(trace: str | None, reading: dict[str, Any]) -> Trace | str | None:
    if reading and (trace is None or trace in BUILT_IN):
        raise ValueError(f"--{next(iter(reading)).replace('_', '-')} applies to a trace file; give one with --trace")
    return trace if trace is None or trace in BUILT_IN else read_trace(trace, **reading)


def reads_trace(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options of `read_trace`, and hands the command its `trace` already read."""

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        reading = {name: value for name in _READING if (value := options.pop(name)) is not None}
        command(**{**options, "trace": _loaded(options["trace"], reading)})

    added = {name: Annotated[kind | None, Option(help=f"Trace: {text}")] for name, (kind, text) in _READING.items()}
    signature, keyword = inspect.signature(command), inspect.Parameter.KEYWORD_ONLY
    extra = [inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in added.items()]
    wrapper.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *extra])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {**command.__annotations__, **added}
    return wrapper


@contextlib.contextmanager
def only_json(wanted: bool) -> Iterator[Callable[[Any], None]]:
    """Yields a function that prints JSON. If that is `wanted`, all other output goes to standard error."""
    output = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if wanted else output):
        yield lambda content: print(json.dumps(content, indent=1, allow_nan=False), file=output) if wanted else None


def file_stem(*parts: Any) -> str:
    return re.sub(r"[^\w.-]+", "-", "-".join(str(part).rpartition("/")[2] for part in parts))


def free_path(stem: Path, suffix: str = "") -> Path:
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in itertools.count(1))
    return next(path for path in map(Path, names) if not path.exists())


def check_suffix(path: Path | None, option: str, *suffixes: str) -> None:
    """Before the work, so that a slip of the keyboard does not cost it."""
    if path is not None and (path.suffix.lower() not in suffixes or path.is_dir()):
        raise ValueError(f"{option} needs a file name that ends in {' or '.join(suffixes)}, not {str(path)!r}")
