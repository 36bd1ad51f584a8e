"""The baselines and bounds, by family and name."""

import inspect
import math
import reprlib
import typing
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pydantic

from eh_baselines.access import CENTRAL, EVERYTHING, Access
from eh_baselines.errors import ConvergenceWarning, NotApplicableError
from eh_baselines.scoring import family_module, is_central, score_policy, with_predict
from eh_baselines.solution import Solution
from eh_envs.model import Model
from eh_envs.parameters import did_you_mean
from eh_envs.registry import load_plugins, make_model, model_class

Role = Literal["baseline", "bound"]


def _always(model: Any) -> None:
    return None


@dataclass(frozen=True)
class Entry:
    """`access` is what a baseline uses, or what the policies that a bound covers may use."""

    name: str
    role: Role
    sees: str
    access: Access
    function: Callable[..., Any] = field(repr=False)
    check: Callable[[Any], None] = field(repr=False)
    is_slow: Callable[[Any], bool | None] = field(repr=False)
    on_traces: bool = field(repr=False)
    tighter: dict[str, Any] = field(repr=False, default_factory=dict, compare=False)

    def why_not(self, model: Model) -> str | None:
        """Why this does not apply to the model, with its default options; None if it does."""
        try:
            self.check_model(model)
        except NotApplicableError as error:
            return str(error)
        return None

    def check_model(self, model: Model) -> None:
        if model.replays_trace and not self.on_traces:
            raise NotApplicableError("it is proven for a Markov source, not for a trace; use 'clairvoyant'")
        self.check(model)


_ENTRIES: dict[tuple[str, Role], dict[str, Entry]] = {}


def _add(family: str, entry: Entry) -> None:
    # The built-in entries come first, so that another project cannot take one of their names.
    entries = _entries_of(model_class(family)(), entry.role)
    if entry.name in entries:
        raise ValueError(f"{family} already has a {entry.role} named {entry.name!r}")
    if unknown := entry.access - EVERYTHING:
        raise ValueError(f"unknown access {min(unknown)!r}; choose from {', '.join(sorted(EVERYTHING))}")
    entries[entry.name] = entry


def _entries_of(model: Model, role: Role) -> dict[str, Entry]:
    family_module(model, "entries")
    return _ENTRIES.setdefault((model.family, role), {})


def register_baseline(
    family: str,
    name: str,
    solver: Callable[..., Any],
    *,
    sees: str,
    uses: Iterable[str] = (),
    check: Callable[[Any], None] = _always,
    slow: Callable[[Any], bool | None] = _always,
) -> None:
    """Add a baseline. `solver(model, **options)` returns a `Solution`, or just a policy to be scored.

    `check(model)` raises `NotApplicableError` where it does not apply. `slow(model)` says that it takes
    long enough for reports to leave it out unless asked.
    """
    _add(family, Entry(name, "baseline", sees, frozenset(uses), solver, check, slow, on_traces=True))


def register_bound(
    family: str,
    name: str,
    function: Callable[..., float],
    *,
    sees: str,
    covers: Iterable[str] = EVERYTHING,
    check: Callable[[Any], None] = _always,
    slow: Callable[[Any], bool | None] = _always,
    on_traces: bool = False,
    tighter: dict[str, Any] | None = None,
) -> None:
    """Add a proven upper bound on all policies that use no more than `covers`.

    Reports try the options in `tighter` first, and the defaults if those do not apply.
    """
    _add(family, Entry(name, "bound", sees, frozenset(covers), function, check, slow, on_traces, tighter or {}))


def entries(model: Model) -> list[Entry]:
    """Every baseline and bound of the model's family, whether or not it applies."""
    load_plugins()
    return [*_entries_of(model, "baseline").values(), *_entries_of(model, "bound").values()]


def available(env: Any) -> list[Entry]:
    """The baselines and bounds that apply to a task id, a model or any view, and what each may see."""
    model = make_model(env)
    return [entry for entry in entries(model) if entry.why_not(model) is None]


def find(name: str, role: Role, model: Model) -> Entry:
    matches = {entry.role: entry for entry in entries(model) if entry.name == name}
    if role in matches:
        return matches[role]
    if matches:
        raise ValueError(f"{name!r} is a {next(iter(matches))} of {model.family}, not a {role}")
    raise ValueError(f"{model.family} has no {role} {name!r}; {did_you_mean(name, _entries_of(model, role))}")


def solve(name: str, env: Any, /, **options: Any) -> Solution:
    """Compute a baseline for a task id, a model or any view. Nothing is cached."""
    model = make_model(env)
    entry = find(name, "baseline", model)
    result = _run(entry, model, options)
    if not isinstance(result, Solution):
        central = is_central(result, model, True if CENTRAL in entry.access else None)
        policy = with_predict(result, model, central)
        return Solution.of(policy, score_policy(policy, model, central=central))
    if not result.converged:
        gap = "" if result.upper_bound is None else f"; the optimum is at most {result.upper_bound:.6g}"
        message = f"{name} stopped at its limit after {result.iterations} iterations, with {result.value:.6g}{gap}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def bound(name: str, env: Any, /, **options: Any) -> float:
    """Compute a proven upper bound. `available` says which policies it covers."""
    model = make_model(env)
    return float(_run(find(name, "bound", model), model, options))


def _run(entry: Entry, model: Model, options: dict[str, Any]) -> Any:
    options = _checked_options(entry, options)
    try:
        entry.check_model(model)
        return entry.function(model, **options)
    except NotApplicableError as error:
        raise type(error)(f"{entry.name} does not apply: {error}") from None


def option_names(entry: Entry) -> list[str]:
    parameters = list(inspect.signature(entry.function).parameters.values())[1:]
    return [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]


def _checked_options(entry: Entry, options: dict[str, Any]) -> dict[str, Any]:
    if not options:
        return options
    known = option_names(entry)
    open_ended = len(known) < len(inspect.signature(entry.function).parameters) - 1
    hints = typing.get_type_hints(entry.function, include_extras=True) if inspect.isfunction(entry.function) else {}
    checked = {}
    for name, value in options.items():
        if name not in known and not open_ended:
            hint = did_you_mean(name, known) if known else "it takes none"
            raise TypeError(f"{entry.name} has no option {name!r}; {hint}")
        checked[name] = value = value.item() if isinstance(value, np.generic) else value
        try:
            if isinstance(value, float) and math.isnan(value):
                raise ValueError(f"{name}=nan: must be a number")
            pydantic.TypeAdapter(hints.get(name, Any)).validate_python(value, strict=True)
        except pydantic.ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "must")
            raise ValueError(f"{name}={reprlib.repr(value)}: {reason}") from None
        except pydantic.PydanticSchemaGenerationError:
            continue  # another project's own type
    return checked
