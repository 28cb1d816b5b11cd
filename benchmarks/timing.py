"""What the benchmarks share: timing two things in turn, and printing their ratio."""

import os
import platform
import time
from collections.abc import Callable


def best_times(*functions: Callable[[], object], rounds: int = 7) -> list[float]:
    """Return each function's shortest time in s. They take turns, after one call to warm up."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds + 1):
        for function, own in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [min(own[1:]) for own in times]


def report(
    work: str, figure: float, meaning: str, *, at_least: float = 0, at_most: float = 0
) -> None:
    """Print a figure, and whether it meets its target if it has one."""
    verdict = ""
    if at_least or at_most:
        met = figure >= at_least if at_least else figure <= at_most
        target = f">= {at_least:g}" if at_least else f"<= {at_most:g}"
        verdict = f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"{work:<58}{figure:>9.3g} {meaning}{verdict}", flush=True)


def describe_machine() -> None:
    """Print what the figures were measured on."""
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
