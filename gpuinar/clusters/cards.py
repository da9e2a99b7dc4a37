"""Shares a host's cards among local workers. Left alone, each would claim 75% of every card's memory."""

import os
import subprocess
from itertools import takewhile

_JAX_SHARE = 0.75
# JAX refuses to start when both are set.
_SHARE_NAMES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def worker_environments(workers: int, device: str | None) -> list[dict[str, str]]:
    """The variables that each worker sets before JAX starts. The user's own limits on memory are kept."""
    platform, _, number = (device or "").partition(":")
    if platform == "cpu":
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    # A card that was asked for by number must keep that number, so none is hidden.
    cards = [] if number else _visible_cards()
    if not cards:
        return [_memory(workers)] * workers
    dealt = [cards[worker % len(cards)] for worker in range(workers)]
    return [{"CUDA_VISIBLE_DEVICES": card, **_memory(dealt.count(card))} for card in dealt]


def _memory(sharers: int) -> dict[str, str]:
    variables = {}
    if sharers > 1 and "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ:
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if sharers > 1 and not any(map(os.environ.get, _SHARE_NAMES)):
        variables[_SHARE_NAMES[0]] = f"{_JAX_SHARE / sharers:.4g}"
    return variables


def _visible_cards() -> list[str]:
    """As CUDA names them. Asking JAX would start it on every card, in a process that needs none."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        # CUDA reads the list as far as its first invalid entry, such as -1.
        return list(takewhile(lambda card: card[:1].isalnum(), map(str.strip, listed.split(","))))
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(card) for card in range(sum(line.startswith("GPU ") for line in listing.splitlines()))]
