"""Check and time every kind of work on a card, beside the host's CPU, within a given number of seconds.

It runs from a checkout that is not installed, with no network and no data but its own. Each row is added to
OUT/card.json as soon as it is known, and a later call with the same OUT does the rows that are missing. The
exit status is 1 if a row failed or disagrees with the CPU. With --device cpu the sizes are smaller.
"""

import argparse
import json
import math
import os
import re
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from card_jobs import Job, run_jobs

HERE = Path(__file__).resolve().parent
# The most valuable first. They are defined in card_workloads.py, which only the children import.
WORKLOADS = (
    *("real", "batch-256", "batch-4096", "million", "study", "ga", "population"),
    *("exact", "feedback", "impact", "monitor", "together"),
)
WINDING_UP_SECONDS = 2
HOST = "host"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="the folder for card.json, and for the CPU's answers")
    add("--device", default="gpu", help="gpu (the default), gpu:1 ... or cpu")
    add("--seconds", type=float, default=540, help="end within so many (default 540)")
    add("--patience", type=float, default=400, help="seconds after which a process is hung (default 400)")
    add("--profile", action="store_true", help="also say where each workload's time goes")
    add("--only", nargs="+", choices=WORKLOADS, help="run just these, even if they have rows already")
    args = parser.parse_args()
    if not re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(:\d+)?", args.device):
        parser.error(f"--device must be gpu, cpu, or one with a number such as gpu:1, not {args.device!r}")
    if not (args.seconds > 0 and args.patience > 0):
        parser.error("--seconds and --patience must be above 0")
    return args


def environment(side: str, device: str) -> dict[str, str]:
    """For a child on the host's CPU, or on the device "with graphs" or "without graphs"."""
    cache = Path(tempfile.gettempdir(), f"gpuinar-card-{os.getuid()}")
    variables = {"GPUINAR_CACHE_DIR": str(cache), "GPUINAR_CACHE_MB": "5000"} | os.environ
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(HERE.parent), variables.get("PYTHONPATH")]))
    variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    variables["GPUINAR_CUDA_GRAPHS"] = "1" if side == "with graphs" else "0"
    if side == HOST or device.startswith("cpu"):
        variables["JAX_PLATFORMS"] = "cpu"
    if side == HOST:
        variables["GPUINAR_THREADS"] = str(cores())
        variables.pop("GPUINAR_FORM", None)
    return variables


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def agree(first: Any, second: Any) -> bool:
    """Whole numbers and text must be equal, and other numbers equal to six digits."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(agree, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-6)
    return first == second


def row_of(job: Job, host: dict[str, Any], device: str) -> dict[str, Any]:
    """A device's figures beside the CPU's."""
    workload, side = job.name
    figures = dict(job.outcome)
    answers = figures.pop("answers", None)
    row = {"workload": workload, "asked_device": device, "graphs": side == "with graphs"} | figures
    if answers is None:
        return row | {"ok": False}
    if "error" in host:
        return row | {"ok": False, "error": f"On the CPU: {host['error']}"}
    pairs = list(zip(answers, host["answers"], strict=False))
    differing = [number for number, pair in enumerate(pairs) if not agree(*pair)]
    agrees = len(answers) == len(host["answers"]) and not differing
    return row | {
        "ok": agrees and row["repeats"],
        "cpu_seconds": host["seconds"],
        "speedup": host["seconds"] / row["seconds"],
        "agrees": agrees,
        "answers": len(answers),
        "differing": len(differing),
        "first_differences": [
            {"answer": at, "device": pairs[at][0], "cpu": pairs[at][1]} for at in differing[:3]
        ],
    }


def described(row: dict[str, Any]) -> str:
    label = f"{row['workload']}{', with graphs' if row['graphs'] else ''}"
    if "error" in row:
        return f"{label}: FAILED. {row['error']}"
    verdict = (
        "the same answers" if row["agrees"] else f"{row['differing']} of {row['answers']} answers DIFFER"
    )
    lines = [
        f"{label} ({row['size']}): {row['seconds']:.3f} s on {row['device']}, {row['cpu_seconds']:.3f} s on "
        f"the CPU, speedup {row['speedup']:.2f}; {verdict}{'' if row['repeats'] else '; its runs DIFFER'}"
    ]
    lines += [f"    warning: {text}" for text in row["warnings"]]
    for title, seconds in row.get("profile", {}).items():
        lines.append(f"    {title}: " + ", ".join(f"{name} {value:.3f}" for name, value in seconds.items()))
    return "\n".join(lines)


def stored(path: Path, kind: type) -> Any:
    try:
        content = json.loads(path.read_text()) if path.exists() else kind()
    except ValueError:
        content = None
    if not isinstance(content, kind):
        sys.exit(f"{path} is not what this script writes. Move it away, or choose another OUT.")
    return content


def store(path: Path, content: Any, indent: int | None = None) -> None:
    """Whole or not at all, since the call may be cut off."""
    draft = path.with_suffix(".tmp")
    draft.write_text(json.dumps(content, indent=indent) + "\n")
    draft.replace(path)


def planned(args: argparse.Namespace, rows: list[dict], hosts: dict[str, dict]) -> list[Job]:
    """The jobs that are still to do. A device's job is timed after the CPU's, which it is compared with."""
    is_small = args.device.startswith("cpu")
    has_graphs = args.device.startswith(("gpu", "cuda"))
    sides = ["without graphs", "with graphs"] if has_graphs else ["without graphs"]
    done = {
        (row["workload"], sides[row["graphs"]])
        for row in rows
        if not args.only and (not args.profile or "profile" in row or "error" in row)
    }

    def job(workload: str, side: str, after: Job | None = None) -> Job:
        command = [sys.executable, str(HERE / "card_workloads.py"), workload]
        command += ["--device", "cpu" if side == HOST else args.device]
        command += ["--small"] if is_small else []
        command += ["--profile"] if args.profile and side != HOST else []
        return Job((workload, side), command, environment(side, args.device), after)

    jobs = []
    for workload in args.only or WORKLOADS:
        wanted = [side for side in sides if (workload, side) not in done]
        host = None
        if wanted and (args.only or workload not in hosts):
            host = job(workload, HOST)
            jobs.append(host)
        jobs += [job(workload, side, host) for side in wanted]
    return jobs


def main() -> int:
    begun = time.monotonic()
    args = arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the children are ended too
    args.out.mkdir(parents=True, exist_ok=True)
    rows = stored(args.out / "card.json", list)
    hosts = stored(args.out / "host.json", dict)
    if others := {row["asked_device"] for row in rows} - {args.device}:
        sys.exit(f"{args.out} holds rows for --device {others.pop()}. Choose another OUT.")
    store(args.out / "card.json", rows, 1)
    jobs = planned(args, rows, hosts)
    deadline = begun + args.seconds - WINDING_UP_SECONDS
    for job in run_jobs(jobs, max(cores() // 2, 2), deadline, args.patience):
        workload, side = job.name
        if side == HOST:
            hosts[workload] = job.outcome
            store(args.out / "host.json", hosts)
            continue
        row = row_of(job, hosts[workload], args.device)
        rows = [old for old in rows if (old["workload"], old["graphs"]) != (workload, row["graphs"])]
        rows = sorted([*rows, row], key=lambda each: (WORKLOADS.index(each["workload"]), each["graphs"]))
        store(args.out / "card.json", rows, 1)
        print(described(row), flush=True)
    if left := dict.fromkeys(job.name[0] for job in jobs if not job.outcome):
        print(f"Time is up. Call again with the same OUT for: {', '.join(left)}.")
    print(f"Rows in {args.out / 'card.json'}: {len(rows)}, of which {sum(not r['ok'] for r in rows)} failed.")
    return 0 if all(row["ok"] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
