"""The analysis of responses to single pulses."""

import os

import xarray as xr

import ecogscale as es
from ecogscale.evoked_network.options import Options
from ecogscale.evoked_network.outputs import outputs
from ecogscale.evoked_network.pooling import pool
from ecogscale.evoked_network.summary import summarise

analysis = es.Analysis("evoked-network", Options, summarise, pool, version=2, outputs=outputs)


@es.takes(Options)
def analyse(
    cohort: es.Cohort, options: Options, *, summaries: str | os.PathLike[str] | None = None
) -> xr.Dataset:
    """Measure the responses to single pulses, and the directed network between regions that they show.

    Parameters
    ----------
    cohort : Cohort
        The recordings, in which the pulses have not been blanked.
    options : Options, optional
        All the options at once, in place of the keywords.
    summaries : path, optional
        A folder in which each patient's summary is kept, and from which it is reused.

    Returns
    -------
    xarray.Dataset
        Over (source, target): the ``probability`` of a response, the median latency in seconds and size in volts of
        its N1 and N2, ``n_pairs`` and ``n_patients``. The variables that begin with ``site_`` are the same over
        (site, target), and those that begin with ``pair_`` describe each site and channel.

    References
    ----------
    Matsumoto et al. 2004, Brain 127:2316 (N1 and N2).

    Examples
    --------
    >>> pulses = pd.DataFrame({"onset": np.arange(1.0, 11), "duration": 0.001, "trial_type": "pulse"})
    >>> pulses["electrical_stimulation_site"] = "A1-A2"
    >>> signal = np.random.default_rng(0).normal(0, 2e-5, (4, 12_000))
    >>> signal[2] -= 3e-4 * np.exp(-(((np.arange(12_000) % 1000 - 25) / 8) ** 2))
    >>> recording = es.make_recording(signal, sfreq=1000, channels=["A1", "A2", "B1", "B2"], regions=list("aabb"))
    >>> cohort = es.Cohort.create("pulses.zarr")
    >>> cohort.add(recording, patient="01", events=pulses)
    >>> float(es.evoked_network.analyse(cohort)["probability"].sel(source="a", target="b"))
    0.5
    """
    return analysis.run(cohort, options, summaries=summaries)
