"""Saving a demo's page."""

from __future__ import annotations

from pathlib import Path

from mpi4py import MPI

from fem_inverse.core.parallel import on_root
from fem_inverse.io.folder import publishing
from fem_inverse.report.page import Page


def publish_page(page: Page, folder: Path) -> None:
    """Collective. Writes report.html and prints its path."""
    comm = MPI.COMM_WORLD
    with publishing(comm, folder) as scratch:
        on_root(comm, lambda: (scratch / "report.html").write_text(page.html(), encoding="utf-8"))
    if comm.rank == 0:
        print(f"Report: {(folder / 'report.html').absolute()}", flush=True)
