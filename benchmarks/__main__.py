"""Run every benchmark in turn. Each can also be run alone, as `python -m benchmarks.NAME`."""

import subprocess
import sys

for name in (
    "bounds",
    "fit",
    "estimators",
    "bands",
    "plants",
    "functions",
    "reach",
    "sets",
    "sdp",
    "two_stage",
    "reading",
    "certificates",
):
    print(f"\n== {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
