"""`prebunk-replay simulate`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Literal

from replay.commands.outputs import FolderOptions, prepared, write_recording
from replay.sources.scenarios import SCENARIOS, LoadTest, Outbreak
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.units import DAY
from scheduler.formats.files.users import write_users
from scheduler.options import Duration, Options, option, with_options

#: The options whose names differ from the scenario's fields.
_RENAMED = {"user_count": "users", "guarded_count": "guarded"}


class Overrides(Options):
    panel = "Changes to the scenario"

    user_count: int | None = option(None, "Users in the graph.", ge=2, le=100_000_000)
    guarded_count: int | None = option(None, "Users to list in users.txt.", ge=1)
    claims: int | None = option(None, "Claims, at most.", ge=1)
    ticks: int | None = option(None, "The length of the stream.", ge=1, le=10_000_000)
    tick: Duration | None = option(None, "The length of a tick.", gt=0)
    gamma: float | None = option(None, "The exponent of the degrees' power law.", gt=1)
    mean_degree: float | None = option(None, "Followers per user.", gt=0)
    probability: float | None = option(None, "The chance per tick that a claim crosses an edge.", ge=0, le=1)
    half_life: Duration | None = option(None, "A share's influence halves in this time.", gt=0)
    rate: float | None = option(None, "New claims per tick, as a Poisson process.", gt=0)
    as_printed: bool | None = option(None, "Use the paper's pruned graph instead of sampling edges.")


class SimulateOptions(FolderOptions):
    scenario: Literal["burst", "steady", "platform"] = option("burst", "What to simulate.")
    seed: int = option(0, "Decides whatever is drawn at random.", ge=0)
    model: Path | None = option(None, "Take the graph, spread and rates from a file that `fit` wrote.")


@with_options
def command(options: SimulateOptions, overrides: Overrides) -> None:
    """Write a simulated recording as graph.csv and events.jsonl, and its guarded users as users.txt."""
    scenario = _overridden(_scenario(options), overrides)
    if scenario.ticks * scenario.tick > 36_500 * DAY:
        raise InputError("a stream lasts 100 years at most: use fewer or shorter ticks")
    users = prepared(options.out / "users.txt")
    with progress("Simulating"):
        recording, guarded = scenario.simulate(options.seed)
    write_recording(recording, options.out)
    write_users(guarded, users)
    print(f"{users}: {len(guarded):,} guarded users")


def _scenario(options: SimulateOptions) -> Outbreak | LoadTest:
    scenario = SCENARIOS[options.scenario]
    if options.model is None:
        return scenario
    if not isinstance(scenario, Outbreak):
        raise InputError(f"--model does not apply to {scenario.name}, whose shares follow no model")
    from replay.fitting import outbreak_from

    return outbreak_from(options.model, scenario)


def _overridden(scenario: Outbreak | LoadTest, overrides: Overrides) -> Outbreak | LoadTest:
    known = {field.name for field in fields(scenario)}
    changes = {}
    for name, value in overrides.model_dump(exclude_none=True).items():
        if _RENAMED.get(name, name) not in known:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {scenario.name}")
        changes[_RENAMED.get(name, name)] = value
    if "mean_degree" in changes and "scale" in known:
        changes["scale"] = None  # A fitted C would otherwise win.
    if overrides.as_printed and overrides.probability is not None:
        raise InputError("--probability does not apply with --as-printed, whose edges have their own")
    return replace(scenario, **changes)
