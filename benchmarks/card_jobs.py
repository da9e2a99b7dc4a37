"""Processes that compile side by side, and are timed one at a time.

A child does its first run and prints READY. When it is sent a line, it does its timed run, prints RESULT and
its figures as JSON, and ends. Meanwhile every other child is suspended, so that it has the machine to itself.
"""

import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

READY = "card: ready"
RESULT = "card: result "
POLL_SECONDS = 0.05
DRAINING_SECONDS = 0.2  # for what the suspended children have already sent to the card


@dataclass(eq=False)
class Job:
    name: Any
    command: list[str]
    environment: dict[str, str]
    after: "Job | None" = None  # an earlier job, which must have ended before this one is timed
    outcome: dict[str, Any] = field(default_factory=dict)  # its figures, or an "error"
    seconds_spent: float = 0  # while it was neither suspended nor waiting
    process: subprocess.Popen = field(init=False)
    log: IO[bytes] = field(init=False)

    def start(self) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        # If we are killed, the system hangs up on a process group of its own that is left suspended.
        self.process = subprocess.Popen(
            self.command,
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=self.log,
            stderr=self.log,
            bufsize=0,
            process_group=0,
        )

    def output(self) -> str:
        descriptor = self.log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def is_ready(self) -> bool:
        return READY in self.output()

    def send(self, number: int) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)

    def has_ended(self, patience: float) -> bool:
        """Whether it has finished, crashed or hung. If so, it has its outcome."""
        status = self.process.poll()
        if status is None and self.seconds_spent <= patience:
            return False
        output = self.output()
        _, marker, figures = output.rpartition(RESULT)
        if status == 0 and marker:
            self.outcome = json.loads(figures.splitlines()[0])
        else:
            cause = f"No answer in {patience:g} s" if status is None else f"It ended with status {status}"
            last_line = output.replace(READY, "").strip().rpartition("\n")[2]
            self.outcome = {"error": f"{cause}. {last_line}".strip(), "log": output[-4000:]}
        self.close()
        return True

    def close(self) -> None:
        self.send(signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # A process can be stuck in the card's driver.
            self.process.wait(0.2)
        self.process.stdin.close()
        self.log.close()


def _wait(working: Sequence[Job]) -> None:
    begun = time.monotonic()
    time.sleep(POLL_SECONDS)
    for job in working:
        job.seconds_spent += time.monotonic() - begun


def _time_alone(job: Job, others: Sequence[Job], deadline: float, patience: float) -> None:
    for other in others:
        other.send(signal.SIGSTOP)
    time.sleep(DRAINING_SECONDS)
    job.seconds_spent = 0
    with suppress(BrokenPipeError):
        job.process.stdin.write(b"\n")
    while not job.has_ended(patience) and time.monotonic() < deadline:
        _wait([job])
    for other in others:
        other.send(signal.SIGCONT)


def run_jobs(jobs: Sequence[Job], at_once: int, deadline: float, patience: float) -> Iterator[Job]:
    """Each job as it gets its outcome, the earliest first. Those that the deadline cuts off have none."""
    queue, started = list(jobs), []

    def is_next(job: Job) -> bool:
        return job.after not in started

    try:
        while (queue or started) and time.monotonic() < deadline:
            running = [job for job in started if not job.outcome]
            warming = [job for job in running if not job.is_ready()]
            due = next((job for job in running if job not in warming and is_next(job)), None)
            if due is not None:
                _time_alone(due, [job for job in running if job is not due], deadline, patience)
            elif queue and len(warming) < at_once:
                started.append(queue.pop(0))
                started[-1].start()
            else:
                _wait(warming)
            # A crash is reported after the job that it follows, as a result would be.
            for job in list(started):
                if (job.outcome or job.has_ended(patience)) and is_next(job):
                    started.remove(job)
                    yield job
    finally:
        for job in started:
            job.send(signal.SIGKILL)
        for job in started:
            job.close()
