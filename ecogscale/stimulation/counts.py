"""How many sites and channels have their power raised, and how many lowered."""

import pandas as pd
import xarray as xr

from ecogscale.errors import InputError
from ecogscale.stats.corrections import holm
from ecogscale.stimulation.levels import count_p, units_of
from ecogscale.stimulation.options import Over
from ecogscale.stimulation.tables import channel_table, check_result, site_table

_RESPONSIVE_T = 2.0


def site_counts(result: xr.Dataset, *, alpha: float = 0.05, over: Over = "patients") -> pd.DataFrame:
    """The sites at which connectivity predicts a rise in power, and a fall (figure 5.7B of Solomon 2019).

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    alpha : float
        The two-sided level at which a site counts.
    over : {"patients", "sites"}
        ``"patients"`` or ``"sites"``: what the binomial test counts.

    Returns
    -------
    pandas.DataFrame
        For each band and network: ``raised``, ``lowered``, the number ``expected`` of both by chance, ``binomial_p``,
        and ``p_fwe``, which is corrected over the rows.
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1; got {alpha}.")
    table, units = site_table(result).set_index("site"), units_of(result, over)
    # The observed value counts in both tails.
    lower = 1 - table["p"] + 1 / (result.attrs["n_permutations"] + 1)
    table = table.assign(lower=lower, either=2 * lower.clip(upper=table["p"].to_numpy()))
    counts = pd.DataFrame(
        {
            "band": band,
            "network": network,
            "n_sites": len(own),
            "raised": (2 * own["p"] < alpha).sum(),
            "lowered": (2 * own["lower"] < alpha).sum(),
            "expected": alpha * len(own),
            "binomial_p": count_p(own["either"], units, alpha),
        }
        for (band, network), own in table.groupby(["band", "network"], sort=False)
    )
    return counts.assign(p_fwe=holm(counts["binomial_p"]))


def channel_counts(result: xr.Dataset, *, threshold: float = _RESPONSIVE_T) -> pd.DataFrame:
    """Each site's channels whose power is raised, and lowered (figure 5.6D of Solomon 2019).

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    threshold : float
        A channel counts if its paired t is above this, or below its negative.

    Returns
    -------
    pandas.DataFrame
        For each site and band: ``n_channels``, ``raised``, ``lowered``, and as ``raised_t_<band>`` the raised
        channels' mean t in every band. Channels are alike and are chosen by their response, so there is no test.
    """
    if not threshold > 0:
        raise InputError(f"threshold must be above zero; got {threshold}.")
    table = channel_table(result).query("excluded == ''").set_index("site")
    bands = check_result(result)["band"].values
    t = table.loc[table.index.isin(result["site"].values), [f"t_{band}" for band in bands]]
    parts = {}
    for band, (_, own) in zip(bands, t.items(), strict=True):
        marks = {"n_channels": own.notna(), "raised": own > threshold, "lowered": own < -threshold}
        means = t[own > threshold].groupby("site").mean().add_prefix("raised_")
        parts[band] = pd.DataFrame(marks).groupby("site").sum().join(means)
    counts = pd.concat(parts, names=["band"]).swaplevel().reset_index()
    return counts[counts["n_channels"] > 0].reset_index(drop=True)
