"""Takes figures in turns, and prints each beside its ratio and its target."""

import math
import os
import statistics
import time

SCALE = float(os.environ.get("BENCH_SCALE", "1"))


def scaled(amount):
    return math.ceil(amount * SCALE)


def milliseconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return (time.perf_counter() - began) * 1000


def in_turns(contenders, rounds, warm_up=1, pause=0.2):
    """The median of what each contender returns.

    Turns make a slow spell hit all alike. The pause keeps one's clean-up from being timed as the
    next one's work.
    """
    taken = {name: [] for name in contenders}
    for _ in range(scaled(warm_up) + scaled(rounds)):
        for name, contender in contenders.items():
            time.sleep(pause)
            taken[name].append(contender())
    return {name: statistics.median(figures[scaled(warm_up) :]) for name, figures in taken.items()}


def show(name, figure, unit="", at_most=None, at_least=None):
    decimals = 0 if isinstance(figure, int) or figure >= 100 else 2 if figure >= 1 else 3
    line = f"  {name:44}{figure:10,.{decimals}f} {unit:13}"
    if at_most is not None:
        line += f"target at most {at_most:.3g}: {'met' if figure <= at_most else 'MISSED'}"
    if at_least is not None:
        line += f"target at least {at_least:.3g}: {'met' if figure >= at_least else 'MISSED'}"
    print(line.rstrip())


def table(title, figures, unit):
    print(title)
    for name, figure in figures.items():
        show(name, figure, unit)


def ratio(figures, peer, ours="Shiftboss", **target):
    if min(figures[ours], figures[peer]) < 0 or not figures[peer]:
        print(f"  {ours} / {peer}: no ratio, since a figure is lost in the noise")
    else:
        show(f"{ours} / {peer}", figures[ours] / figures[peer], "x", **target)
