"""The named bands of frequency. The sources that we follow give the same names to different limits."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from ecogscale.errors import check_choice

Limits: TypeAlias = Sequence[float]  # the lowest and the highest frequency, in hertz

_SCHEMES: dict[str, dict[str, tuple[float, float]]] = {
    "task": {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "high_gamma": (70, 150)},
    "rest": {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 47.5)},
    "owen": {
        "delta": (2.0, 4.0),
        "theta": (4.0, 8.0),
        "alpha": (8.0, 12.0),
        "beta": (12.0, 30.0),
        "low_gamma": (30.0, 60.0),
        "high_gamma": (60.0, 100.0),
    },
    "solomon": {
        "theta": (3.0, 8.0),
        "alpha": (9.0, 13.0),
        "beta": (16.0, 28.0),
        "low_gamma": (30.0, 60.0),
        "high_gamma": (45.0, 100.0),
    },
    "solomon_stimulation": {
        "theta": (5.0, 8.0),
        "alpha_beta": (10.0, 25.0),
        "gamma": (30.0, 50.0),
        "hfb": (50.0, 200.0),
    },
}


def bands(scheme: str) -> dict[str, tuple[float, float]]:
    """Give a set of named bands. ``high_gamma`` has other limits in each that has it.

    Parameters
    ----------
    scheme : {"task", "rest", "owen", "solomon", "solomon_stimulation"}
        Those of `activity`, of `rest`, of SuperEEG and `preprocess.extract_band`, of `networks`, or of `stimulation`.

    Returns
    -------
    dict
        Each band's lowest and highest frequency, in hertz.

    Examples
    --------
    >>> [es.features.bands(scheme)["high_gamma"] for scheme in ("owen", "solomon")]
    [(60.0, 100.0), (45.0, 100.0)]
    """
    check_choice("scheme", scheme, _SCHEMES)
    return dict(_SCHEMES[scheme])


def hertz(freqs: Limits) -> str:
    low, high = min(freqs), max(freqs)
    return f"{low:g} Hz" if low == high else f"{low:g}–{high:g} Hz"


def band_label(band: object, limits: Mapping[str, Limits]) -> str:
    """A band's name with its limits, if it has a name that does not say them."""
    name = str(band)
    return f"{name} ({hertz(limits[name])})" if name in limits and not name.endswith("Hz") else name


def with_limits(table: pd.DataFrame, limits: Mapping[str, Limits], only: str | None = None) -> pd.DataFrame:
    """Each column of bands gains two at the table's end, such as ``band_low`` and ``band_high``, unless it has them."""
    columns = {}
    for name in table if limits else ():
        if not (name == "band" or str(name).endswith("_band")) or only not in (None, name):
            continue
        for end, position in (("low", 0), ("high", 1)):
            known = table[name].map({band: float(own[position]) for band, own in limits.items()})
            # A band without a name is one frequency.
            columns[f"{name}_{end}"] = known.fillna(pd.to_numeric(table[name], errors="coerce")).astype(float)
    return table.assign(**{name: values for name, values in columns.items() if name not in table})
