"""`prebunk-replay paper`."""

from typing import Annotated

from pydantic import Field

from replay.commands.outputs import FolderOptions
from replay.paper.setting import Plan
from scheduler.options import option, with_options


class PaperOptions(FolderOptions):
    seed: int = option(Plan.seed, "Decides whatever is drawn at random.", ge=0)
    # The table of arrival times grows with the square of this.
    runs: int = option(Plan.runs, "Simulated streams for each point of the first experiment.", ge=1, le=15)
    efficacy: list[Annotated[float, Field(ge=0, le=1)]] = option(
        [], "The chance that a prebunk stops a share. Can be repeated. Default: 1 and 0.5.", metavar="X"
    )


@with_options
def paper_command(options: PaperOptions) -> None:
    """Run the paper's two experiments and a third, and write their plots and numbers. Takes a few minutes."""
    from replay.paper.experiments import reproduce

    efficacies = tuple(dict.fromkeys(options.efficacy)) or Plan.efficacies
    reproduce(Plan(options.seed, options.runs, efficacies=efficacies), options.out)
