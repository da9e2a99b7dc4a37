import subprocess
import sys
from pathlib import Path


def test_islands_spread_over_devices_as_they_run_on_one():
    """In a new process, where no earlier call has lowered the kernels."""
    program = Path(__file__).with_name("spread.py")
    process = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert "Warning:" not in process.stderr  # A card's driver may log other lines.
