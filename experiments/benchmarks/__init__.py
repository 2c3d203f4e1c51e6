"""Speed and memory, as ratios to a peer in the same run. docs/benchmarks.md gives the method."""

from collections.abc import Callable
from typing import Any

from experiments.harness import race


def compare(
    title: str, ours: Callable[[], Any], rounds: int = 5, **peers: Callable[[], Any]
) -> None:
    warm, cold = race(rounds, jlrp=ours, **peers)
    print(f"\n{title}: {1000 * warm['jlrp']:,.1f} ms warm, {cold['jlrp']:.2f} s on the first call")
    for name in peers:
        times = f"{1000 * warm[name]:,.1f} ms, and {cold[name]:.2f} s at first"
        print(f"  {warm[name] / warm['jlrp']:7.2f}x  {name} ({times})", flush=True)
