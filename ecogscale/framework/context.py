"""What all the patients of one run share, beside the options."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Generic, NoReturn, TypeVar

import xarray as xr
from dask.delayed import Delayed

from ecogscale.framework.patients import Round, only_part
from ecogscale.options.declaration import Options
from ecogscale.store.cohort import Cohort
from ecogscale.store.sliced import open_summary
from ecogscale.store.summaries import Summaries, digest, is_whole
from ecogscale.tasks import Failure, task

_Options = TypeVar("_Options", bound=Options)
_OWN_ATTRIBUTES = ("_analysis", "_parts", "_store")
_KEPT_BY_KEY_ALONE = ("sources", "head")  # as version 0.2 kept them


class Context(Generic[_Options]):
    """What all the patients share, such as an atlas or a solved head.

    Subclass it, and give the class to an `Analysis`. An instance is prepared once for each run, and is passed to
    ``summarise`` and to each pool as the keyword ``context``.

    Parameters
    ----------
    analysis, parts, store : object
        For ecogscale's own use.
    """

    def __init__(self, analysis: str, parts: Sequence[str], store: Summaries | None) -> None:
        self._analysis, self._parts, self._store = analysis, tuple(parts), store

    def prepare(self, cohort: Cohort, options: _Options) -> None:
        """Check the options against the whole cohort, and set the attributes that the patients share.

        Parameters
        ----------
        cohort : Cohort
            The recordings.
        options : Options
            All the options, of whatever stage.
        """

    def key(self, patient: str, part: str) -> Mapping[str, object]:
        """Give all of this context that one summary depends on. By default that is every attribute.

        Parameters
        ----------
        patient, part : str
            Whose summary it is, and of which part.

        Returns
        -------
        dict
            Values by name. One that has an option's name counts in place of that option.
        """
        return {f"context.{name}": value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}

    def former_key(self, patient: str, part: str) -> Mapping[str, object] | None:
        """Say where an earlier version kept a part within the summary of the first, so that it is not made again.

        Parameters
        ----------
        patient, part : str
            Whose summary it is, and of which part.

        Returns
        -------
        dict or None
            What `key` gave for that summary. The part's pool is then given it as it is. By default there is none.
        """
        return None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts that this run makes."""
        return self._parts

    @property
    def keeps_summaries(self) -> bool:
        """Whether this run stores its summaries."""
        return self._store is not None

    def has_kept(self, what: str, key: str) -> bool:
        """Tell whether `keep` has stored something already.

        Parameters
        ----------
        what, key : str
            As for `keep`.

        Returns
        -------
        bool
            Whether it is there, whole.
        """
        return self._store is not None and is_whole(self._store.shared_place(self._shared_key(what, key)))

    def keep(self, what: str, makers: Mapping[str, Callable[[], xr.Dataset]]) -> dict[str, Delayed]:
        """Compute things that patients share on the workers, and keep them with the summaries.

        Parameters
        ----------
        what : str
            What they are called in a run's log.
        makers : dict
            A function that makes each, by a key of letters and digits that changes whenever the thing would.

        Returns
        -------
        dict of str to dask.delayed.Delayed
            A task that gives each Dataset. If one could not be made, the patients whose tasks take it fail.
        """

        def giving(key: str, make: Callable[[], xr.Dataset]) -> Delayed:
            # Named by what it gives, so that an attribute which holds it is the same in every run.
            return task(what, make, token=self._shared_key(what, key))

        if self._store is None:
            return {key: task(what, make) for key, make in makers.items()}
        making = Round([what], self._store)
        jobs = {key: partial(only_part, make) for key, make in makers.items()}
        places = making.kept(jobs, lambda store, key, _: store.shared_place(self._shared_key(what, key)))
        refused = {key: task(what, partial(_refuse, failure)) for key, failure in making.failures.items()}
        return refused | {key: giving(key, partial(open_summary, own[what])) for key, own in places.items()}

    def _shared_key(self, what: str, key: str) -> str:
        return key if (self._analysis, what) == _KEPT_BY_KEY_ALONE else digest(self._analysis, what, key)


def _refuse(failure: Failure) -> NoReturn:
    raise failure.error()
