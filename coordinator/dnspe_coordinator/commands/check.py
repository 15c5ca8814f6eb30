"""`check`: what to expect of a scenario, without running it."""

import math

from dnspe.experiment.experiment import Experiment
from dnspe.scenes import scene_of
from dnspe.theory import curves as theory
from dnspe.theory import diagnosis
from dnspe.views.tables import Table, counted, level, part_title
from dnspe_coordinator.commands.common import read_scenario
from dnspe_coordinator.options import Settings
from dnspe_coordinator.terminal import show_table


def check(settings: Settings) -> int:
    scenario = read_scenario(settings)
    experiment = Experiment(scenario, scene_of(scenario))
    problems, notes = diagnosis.remarks(experiment, over_sockets=True)
    unidentifiable = diagnosis.identifiability(experiment)
    edges = len(experiment.links.edges())
    print(f"Graph:        connected; {counted(len(experiment.names), 'node')} and {counted(edges, 'edge')}.")
    print(f"Mixing:       {_mixing(experiment)}")
    verdict = "no; see below." if unidentifiable else "yes; the gains vary, so global can be told from local."
    print(f"Identifiable: {verdict}")
    print(f"Step size:    {_step_size(experiment)}")

    outlooks = {} if unidentifiable else diagnosis.outlooks(experiment)
    if reason := theory.obstacle(experiment):
        print(f"Prediction:   the theory is left out: {reason}.")
    elif uncovered := [name for name in experiment.algorithms if name not in theory.COVERED]:
        print(f"Prediction:   the theory does not cover {', '.join(uncovered)}.")
    problems += [
        f"{name} is predicted to diverge. Lower the step size." for name, outlook in outlooks.items() if not outlook
    ]
    rows = [
        [
            name,
            part_title(part),
            level(outlook.at_end[part]),
            level(outlook.steady[part]),
            f"{outlook.rounds_to_steady[part]:,}",
        ]
        for name, outlook in outlooks.items()
        if outlook
        for part in outlook.steady
    ]
    if rows:
        end = f"At round {experiment.steps:,}" if experiment.steps else "In the end"
        show_table(
            Table(
                "outlook",
                "The MSD to expect",
                ["Algorithm", "", f"{end} (dB)", "Steady state (dB)", "Rounds to within 1 dB"],
                rows,
                (0, 1),
            )
        )
    print()
    for note in notes:
        print(f"Note: {note}")
    print("\n".join(f"Problem: {problem}" for problem in problems) or "No problems found.")
    return 1 if problems else 0


def _mixing(experiment: Experiment) -> str:
    mixing = diagnosis.mixing(experiment)
    if mixing is None:
        return "left out, since it would be slow for so many nodes."
    second, rounds = mixing
    if math.isinf(rounds):
        return "never: with these weights some nodes do not hear of the others."
    return f"disagreement falls tenfold in {counted(math.ceil(rounds), 'round')} (second eigenvalue {second:.3f})."


def _step_size(experiment: Experiment) -> str:
    step_size, square = experiment.step_sizes.max(), diagnosis.mean_square_bounds(experiment)
    text = f"{step_size:g}; every node is stable in the mean below {experiment.source.step_bounds().min():.3g}"
    return text + ("." if square is None else f", and in the mean square below {square.min():.3g}.")
