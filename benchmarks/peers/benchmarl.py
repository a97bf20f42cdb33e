"""Starts BenchMARL in its own environment, and reads what it reports."""

import json
import os
import subprocess
from pathlib import Path

from benchmarks.peers.common import ROOT, Progress

PYTHON = Path(os.environ.get("BENCHMARL_PYTHON", ROOT / ".venv-benchmarl" / "bin" / "python"))
MISSING = "BenchMARL is not installed: see benchmarks/peers/requirements-benchmarl.txt."


def train(algorithm: str, fleet: str, seconds: float) -> list[Progress]:
    """Run "mappo" or "ippo" for so many seconds of CPU time. One entry for each batch."""
    command = [str(PYTHON), "-m", "benchmarks.peers.benchmarl_run", algorithm, fleet, str(seconds)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"BenchMARL failed:\n{done.stderr[-3000:]}")
    return [Progress(*json.loads(line)) for line in done.stdout.splitlines() if line[:1] == "["]
