"""One description of what an analysis puts out, for its folder, the terminal and the report."""

import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.framework.context import Context
from ecogscale.options.declaration import Options
from ecogscale.schema import Attrs
from ecogscale.spectral.bands import Limits, with_limits
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ecogscale.drawing.section import Section
    from ecogscale.framework.running import Run

_Options = TypeVar("_Options", bound=Options)
_DPI = 130


class Outputs(Generic[_Options]):
    """What an analysis's ``outputs`` function describes its files, its findings and its pictures to.

    That function is called when the folder is written, and again for each report. So it gives each file as a function
    without arguments that makes it, which is called only the first time, and takes all else from the stored files.

    It may set these attributes: ``title``; ``findings``, the sentences that answer the question; ``lines`` that
    explain them; ``attention``, for what a reader must not miss; ``methods``, a paragraph; ``references``; and
    ``bands``, the limits of each named band, which every table then states. ``attrs`` hold the options and the
    patients, and ``cohort`` the recordings.

    Parameters
    ----------
    folder, cohort, run, section : object
        For ecogscale's own use.
    """

    def __init__(
        self,
        folder: Folder,
        cohort: Cohort,
        run: "Run[_Options] | None" = None,
        section: "Section | None" = None,
    ) -> None:
        self._folder, self._run, self._section = folder, run, section
        self.attrs, self.cohort = folder.attrs, cohort
        self.title = self.methods = ""
        self.findings: list[str] = []
        self.lines: list[str] = section.lines if section else []
        self.attention: list[str] = []
        self.references: list[str] = []
        self.bands: Mapping[str, Limits] = {}
        self.printed: list[str | pd.DataFrame] = []  # by the command, after the findings
        # Given what a simulation planted, this yields each effect with what was found of it.
        self.planted: Callable[[Attrs], Iterable[tuple[str, str]]] | None = None

    @property
    def _written(self) -> "Run[_Options]":
        if self._run is None:
            raise InputError(
                "A report has only the stored files. Use the results, the options and the context within a function "
                "that makes a file, and elsewhere use attrs, open and read."
            )
        return self._run

    @property
    def result(self) -> xr.Dataset:
        """What the first part's pool gave, for the functions that make files."""
        return self._written.result

    @property
    def parts(self) -> Mapping[str, xr.Dataset]:
        """What each part's pool gave, for the functions that make files."""
        return self._written.results

    @property
    def options(self) -> _Options:
        """The options, for the functions that make files."""
        return self._written.options

    @property
    def context(self) -> Context[_Options]:
        """The `Context`, for the functions that make files."""
        return self._written.context

    @property
    def is_report(self) -> bool:
        """Whether pictures are wanted, so that what only they need can be passed over otherwise."""
        return self._section is not None

    def store(self, name: str, make: Callable[[], xr.Dataset | None] | None = None) -> None:
        """Write a Dataset as ``name.zarr``, which `open_result` opens.

        Parameters
        ----------
        name : str
            Without its suffix.
        make : callable, optional
            Gives the Dataset, or None for no store. By default it is the `result`.
        """
        if self._run and (dataset := make() if make else self.result) is not None:
            self._folder.save(_checked(name), dataset)

    def tables(self, make: Callable[[], Mapping[str, pd.DataFrame]]) -> None:
        """Write tables as TSV. The report shows them all, unless some are chosen with `show`.

        Parameters
        ----------
        make : callable
            Gives DataFrames by name.
        """
        for name, table in make().items() if self._run else ():
            self._folder.save_table(_checked(name), with_limits(table, self.bands))

    def volumes(self, make: Callable[[], Mapping[str, xr.DataArray]]) -> None:
        """Write maps as NIfTI files.

        Parameters
        ----------
        make : callable
            Gives maps by name, as `anatomy.to_nifti` takes them.
        """
        from ecogscale.anatomy.nifti import save_volumes

        if self._run:
            save_volumes(self._folder, {_checked(name): values for name, values in make().items()})

    def figures(self, make: Callable[[], Mapping[str, "Figure"]]) -> None:
        """Write figures as PNG files, which the report shows.

        Parameters
        ----------
        make : callable
            Gives Matplotlib figures by caption.
        """
        for caption, figure in make().items() if self._run else ():
            captions, picture = self.attrs.setdefault("captions", {}), io.BytesIO()
            figure.savefig(picture, format="png", dpi=_DPI)
            file = f"figure-{len(captions) + 1}.png"
            (self._folder.place / file).write(picture.getvalue())
            captions[file] = caption

    def files(self, write: Callable[[Path], object]) -> None:
        """Write any other files or stores.

        Parameters
        ----------
        write : callable
            Is given an empty local folder, whose contents then join the analysis's, wherever that lies.
        """
        if self._run:
            with self._folder.files() as scratch:
                write(scratch)

    def path(self, file: str) -> str | None:
        """Find a file of the folder. One that an earlier version wrote may lack some.

        Parameters
        ----------
        file : str
            Its name, with its suffix.

        Returns
        -------
        str or None
            Its path or URL, if the folder has it.
        """
        return str(self._folder.member(file)) if self._folder.has(file) else None

    def open(self, name: str) -> xr.Dataset:
        """Open what `store` wrote.

        Parameters
        ----------
        name : str
            Without its suffix.

        Returns
        -------
        xarray.Dataset
            Lazy.
        """
        return self._folder.result(name)

    def read(self, name: str) -> pd.DataFrame:
        """Read what `tables` wrote.

        Parameters
        ----------
        name : str
            Without its suffix.

        Returns
        -------
        pandas.DataFrame
            The table.
        """
        return self._folder.table(name)

    def show(
        self, caption: str, table: str | pd.DataFrame, *, folded: bool = False, printed: bool = False
    ) -> None:
        """Put a table in the report.

        Parameters
        ----------
        caption : str
            What it holds.
        table : str or pandas.DataFrame
            The name of one of the folder's, which is passed over if that lacks it, or any other.
        folded : bool
            The reader has to open it, as they do a long one.
        printed : bool
            The command prints it too.
        """
        if not (printed or self._section) or (isinstance(table, str) and not self.path(f"{table}.tsv")):
            return
        rows = with_limits(self.read(table) if isinstance(table, str) else table, self.bands)
        if printed:
            self.printed += [f"{caption}:", rows]
        if self._section:
            self._section.table(caption, rows, folded=folded)

    def picture(
        self,
        caption: str,
        draw: Callable[..., object],
        *args: object,
        size: Sequence[float] | None = None,
        into: str = "ax",
        under: str = "",
    ) -> None:
        """Draw a picture for the report alone.

        Parameters
        ----------
        caption : str
            What it shows.
        draw : callable
            Such as a function of `plot`.
        *args
            Passed on to it.
        size : tuple of float, optional
            The width and height in inches. By default it takes half of the page's width.
        into : {"ax", "figure"}
            The keyword by which `draw` is given the axes, or the whole figure.
        under : str, optional
            A heading, such as a patient's, that the reader opens to see the pictures that have it.
        """
        if self._section:
            self._section.picture(caption, draw, *args, size=size, into=into, under=under)

    def brain(self, name: str, values: pd.DataFrame | xr.DataArray, edges: np.ndarray | None = None) -> None:
        """Add a view to the report's interactive brain.

        Parameters
        ----------
        name : str
            What it shows.
        values : pandas.DataFrame or xarray.DataArray
            Points, with ``x``, ``y``, ``z``, ``label`` and ``value``; or a map on a grid.
        edges : numpy.ndarray, optional
            A matrix of the weights between those points.
        """
        if self._section and isinstance(values, pd.DataFrame):
            self._section.points(name, values, edges)
        elif self._section:
            self._section.slices(name, values)


def written_by(out: Outputs[_Options]) -> "tuple[Folder, Run[_Options] | None, Section | None]":
    """What the hooks of an earlier release are given."""
    return out._folder, out._run, out._section


def _checked(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]*", name):
        raise InputError(f"An output is named {name!r}, which cannot be a file's name.")
    return name
