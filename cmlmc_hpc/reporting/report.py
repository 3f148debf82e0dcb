"""Write the page and the figures of a run's or a study's file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.reporting.charts import render
from cmlmc_hpc.reporting.contents import run_page, study_page
from cmlmc_hpc.reporting.page import SIGNATURE, as_html
from cmlmc_hpc.storage.owned_file import OwnedFile
from cmlmc_hpc.storage.run_reader import read_run
from cmlmc_hpc.storage.study_file import read_study
from cmlmc_hpc.storage.tree import kind_of


def write_report(
    source: Path,
    page_path: Path | None = None,
    *,
    folder: Path | None = None,
    form: str = "png",
    quantities: Sequence[str] = (),
    force: bool = False,
) -> list[Path]:
    """Write the page, and the figures too if they have a folder. Return the files."""
    if kind_of(source) == "study":
        page = study_page(read_study(source), quantities)
    else:
        page = run_page(read_run(source), quantities)
    page_path = page_path or source.with_suffix(".html")
    figures = {
        folder / f"{source.stem}-{chart.name}{section.suffix}.{form}": (chart, section.subject)
        for section in page.sections
        for chart in section.charts
        if folder
    }
    try:
        for path in page_path, *figures:
            if path.exists() and path.samefile(source):
                raise InputError(f"{path} is the file to report on; choose another name")
        if page_path.is_file() and not force and not _is_report(page_path):
            raise InputError(f"{page_path} is not a report; choose another name, or pass --force")
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from error

    with OwnedFile(page_path, create=True, force=True) as file:
        file.replace(as_html(page).encode(errors="backslashreplace"))
    for path, (chart, subject) in figures.items():
        with OwnedFile(path, create=True, force=True) as file:
            file.replace(render(chart, subject, form))
    return [page_path, *figures]


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return SIGNATURE.encode() in file.read(1024)
