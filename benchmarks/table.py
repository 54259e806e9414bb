"""Runs the named benchmarks, by default all, and prints their rows as one table. ROUNDS sets the repeats."""

import subprocess
import sys
from pathlib import Path

ALL = "linf_source bounded_source prior_choice heat conductivity transient spect two_ranks scale start_up error_bars"

if __name__ == "__main__":
    rows, failed = [], False
    for name in sys.argv[1:] or ALL.split():
        command = [sys.executable, "-u", Path(__file__).with_name(f"{name}.py")]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            for line in job.stdout:
                print(line, end="", file=sys.stderr)
                rows += [line.strip()] * line.startswith("|")
        if job.returncode:
            rows.append(f"| {name} | | | | failed with status {job.returncode} | |")
            failed = True
    print("\n| Job | Against | Ours | Theirs | Ratio | Aim |\n|---|---|---|---|---|---|", *rows, sep="\n")
    sys.exit(failed)
