"""Tests over patients. To test some sites only, select them first: ``result.sel(site=...)``.

One patient's sites are alike, so each test takes patients as its units. ``over="sites"`` gives the dissertation's.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import fdtrc

from ecogscale.errors import InputError, listing
from ecogscale.stats.corrections import fdr, holm
from ecogscale.stats.parametric import fisher_z, pearson, t_test, two_sample
from ecogscale.stats.permutation import p_greater
from ecogscale.stimulation.levels import block_permutations, count_p, jackknife, one_sample, units_of
from ecogscale.stimulation.options import Over, PermutationOptions
from ecogscale.stimulation.sites import PARAMETERS
from ecogscale.stimulation.tables import check_result
from ecogscale.stimulation.white_matter import CATEGORIES

_MEASURES = ("z", "whole_brain_t", "strongest_t")  # of a site at one setting


def _each_cell(result: xr.Dataset, name: str, over: Over) -> pd.DataFrame:
    """A t-test over the units, and one over patients' means, for each cell of the other dimensions."""
    values = result[name]
    cells = values.reset_coords(drop=True).stack(cell=[d for d in values.dims if d != "site"])
    wide = pd.DataFrame(cells.transpose("site", "cell").to_pandas())
    chosen, patients = (t_test(wide.groupby(units_of(result, by)).mean()) for by in (over, "patients"))
    columns = {
        "n_sites": wide.count().to_numpy(),
        **chosen._asdict(),
        "n_patients": patients.df + np.isfinite(patients.mean),
    }
    columns |= {f"patient_{name}": value for name, value in patients._asdict().items()}
    table = pd.DataFrame(columns, index=wide.columns).reset_index()
    return table[table["n_sites"] > 0].reset_index(drop=True)


def _checked_categories(categories: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a category."""
    if not {"site", "category"} <= set(categories):
        raise InputError(
            f"categories needs the columns site and category; it has {listing(categories.columns)}."
        )
    given = categories.assign(category=categories["category"].fillna("").str.lower().replace("gray", "grey"))
    if unknown := set(given["category"]) - {"", *CATEGORIES}:
        raise InputError(f"A category must be grey, near or in; got {listing(map(repr, unknown))}.")
    return given[given["category"] != ""]


def _near_white_matter(result: xr.Dataset, categories: pd.DataFrame | None) -> xr.Dataset:
    """With NaN at the other sites."""
    if categories is None:
        return result
    near = _checked_categories(categories).query("category != 'grey'")["site"]
    return result.drop_dims(["channel", "setting"]).where(result["site"].isin(near.tolist()))


def against_zero(result: xr.Dataset, *, alpha: float = 0.05, over: Over = "patients") -> pd.DataFrame:
    """Test whether activation is above zero, in each band and network.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    alpha : float
        The level at which a patient or a site counts for the binomial test.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each band and network, with the ``mean`` z, ``t`` and ``p``. Conclude from ``p_fwe``, which is
        corrected over the rows. ``binomial_p`` asks whether more are significant than `alpha` explains. The
        ``dissertation_`` columns are the dissertation's test, of its own z over sites.
    """
    result = check_result(result)
    table, cell = _each_cell(result, "z", over), ["band", "network"]
    p, units = result["p"].to_series().unstack(cell), units_of(result, over)
    counts = {"n_significant": (p < alpha).sum(), "binomial_p": p.apply(count_p, args=(units, alpha))}
    table = table.join(pd.DataFrame(counts), on=cell).assign(p_fwe=holm(table["p"]))
    if "dissertation_z" not in result:  # The first release stored one null.
        return table
    theirs = _each_cell(result, "dissertation_z", "sites").set_index(cell)[["mean", "t", "p"]]
    return table.join(theirs.add_prefix("dissertation_"), on=cell)


def whole_brain_power(result: xr.Dataset, *, over: Over = "patients") -> pd.DataFrame:
    """Test whether the mean t over a site's channels differs from zero, in each band.

    Channels with a t above 10 are passed over.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each band, with the ``mean``, ``t``, ``p``, and ``p_fwe``, which is corrected over the bands.
    """
    table = _each_cell(check_result(result), "whole_brain_t", over)
    return table.assign(p_fwe=holm(table["p"]))


def by_frequency(
    result: xr.Dataset,
    band: str = "theta",
    *,
    categories: pd.DataFrame | None = None,
    over: Over = "patients",
) -> pd.DataFrame:
    """Test activation for coherence at each frequency.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    band : str
        The name of a band of power.
    categories : pandas.DataFrame, optional
        As for `by_white_matter`. Only sites in or near white matter then count, as in the dissertation.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each ``freq`` in hertz, with the ``mean`` z, ``t``, ``p``, and ``q`` by false discovery rate.
    """
    table = _each_cell(_near_white_matter(check_result(result, band=band), categories), "z_by_freq", over)
    return table.assign(q=fdr(table["p"]), patient_q=fdr(table["patient_p"]))


def by_white_matter(
    result: xr.Dataset,
    categories: pd.DataFrame,
    band: str = "theta",
    network: str = "coherence",
    *,
    n_permutations: int = 1000,
    seed: int = 0,
    over: Over = "patients",
) -> pd.DataFrame:
    """Test whether activation rises from sites in grey matter, through those near white matter, to those in it.

    The ``ordered`` test permutes the categories, and takes the smaller t of the steps between those present. Over
    patients it keeps each patient's sites together, and the correlation is tested by a jackknife.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    categories : pandas.DataFrame
        A table of ``site`` and ``category`` (grey, near or in), from `white_matter` or your own.
    band : str
        The name of a band of power.
    network : str
        The name of a network, such as ``"coherence"``.
    n_permutations : int
        The size of the null.
    seed : int
        The seed of the random draws.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each ``test``, with ``n``, ``mean``, ``t``, ``df``, ``p``, and ``r`` for the correlation.
    """
    options = PermutationOptions(n_permutations=n_permutations, seed=seed)
    given, chosen = _checked_categories(categories), check_result(result, band=band, network=network)
    z, units = chosen["z"].to_series().rename("z"), units_of(chosen, over)
    table = given.join(z, on="site").dropna(subset="z").set_index("site").sort_index()
    values = table["z"].to_numpy()
    masks = {name: (table["category"] == name).to_numpy() for name in CATEGORIES}
    rows = [one_sample(table["z"][mask], units, test=name) for name, mask in masks.items()]
    present = [mask for mask in masks.values() if mask.sum() >= 2]
    if len(present) >= 2:
        orders = block_permutations(units[table.index].to_numpy(), options, "white matter")
        shuffled = np.vstack([values, values[orders]]).T
        smallest = np.min([two_sample(shuffled[b], shuffled[a]).t for a, b in pairwise(present)], axis=0)
        rows.append({"test": "ordered", "n": len(values), "t": smallest[0], "p": float(p_greater(smallest))})
    if "distance" in table and len(table) > 2:
        r, p = map(float, pearson(table["distance"], values))
        if over == "patients":
            p = jackknife(_correlation, table, units, units[table.index].nunique() - 2)["p"]
        rows.append({"test": "correlation with distance", "n": len(values), "r": r, "p": p})
    return pd.DataFrame(rows)


def _correlation(table: pd.DataFrame) -> float:
    return float(fisher_z(pearson(table["distance"], table["z"])[0]))


def strongest_and_weakest(
    result: xr.Dataset,
    band: str = "theta",
    network: str = "coherence",
    *,
    alpha: float = 0.05,
    over: Over = "patients",
) -> pd.DataFrame:
    """Compare the responses of each site's five most and five least connected channels.

    Sites chosen by their activation are bound to show a difference, so they get no p, and three more rows test all
    sites. With ``over="sites"`` the chosen sites are tested, as in the dissertation.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    band : str
        The name of a band of power.
    network : str
        The name of a network, such as ``"coherence"``.
    alpha : float
        Sites are chosen if their p is under this. 1 chooses all.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each ``test``, with ``n``, ``mean``, ``t``, ``df`` and ``p``.
    """
    chosen = check_result(result, band=band, network=network)
    strong, weak, p = (chosen[name].to_series() for name in ("strongest_t", "weakest_t", "p"))
    tests = {"strongest": strong, "weakest": weak, "strongest - weakest": strong - weak}
    units, taken = units_of(chosen, over), (p < alpha) | (alpha >= 1)
    rows = [one_sample(values[taken], units, test=name) for name, values in tests.items()]
    if over == "patients" and alpha < 1:
        rows = [row | {"p": np.nan} for row in rows]
        rows += [one_sample(values, units, test=f"{name}, all sites") for name, values in tests.items()]
    return pd.DataFrame(rows)


def hub_terciles(
    result: xr.Dataset,
    band: str = "theta",
    *,
    categories: pd.DataFrame | None = None,
    over: Over = "patients",
) -> pd.DataFrame:
    """Compare the thirds of sites that have the least and the most mean coherence.

    The measure is the response of a site's five most coherent channels. Over patients, the difference is tested by a
    jackknife.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    band : str
        The name of a band of power.
    categories : pandas.DataFrame, optional
        As for `by_white_matter`. Only sites in or near white matter then count, as in the dissertation.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each ``test``, with ``n``, ``mean``, ``t``, ``df`` and ``p``.
    """
    chosen = _near_white_matter(check_result(result, band=band, network="coherence"), categories)
    table = pd.DataFrame({name: chosen[name].to_series() for name in ("strength", "strongest_t")}).dropna()
    ranked, third = table.sort_values("strength")["strongest_t"], len(table) // 3
    weak, strong, units = ranked.iloc[:third], ranked.iloc[len(ranked) - third :], units_of(chosen, over)
    rows = [one_sample(weak, units, test="weak hubs"), one_sample(strong, units, test="strong hubs")]
    if third >= 2:
        test = {k: float(v) for k, v in two_sample(weak.to_numpy(), strong.to_numpy())._asdict().items()}
        if over == "patients":
            both = pd.DataFrame({"weak": weak, "strong": strong})
            fewer = min(units[own.index].nunique() for own in (weak, strong))
            test |= jackknife(lambda own: own["weak"].mean() - own["strong"].mean(), both, units, fewer - 1)
        rows.append({"test": "weak - strong", "n": 2 * third, **test})
    return pd.DataFrame(rows)


def setting_table(result: xr.Dataset, band: str) -> pd.DataFrame:
    """A row for each site and each ``value`` of a ``parameter``, with the measures that the result has."""
    chosen = check_result(result, band=band)
    names = [name for name in ("site", "parameter", "value", *_MEASURES) if f"setting_{name}" in chosen]
    table = pd.DataFrame({name: chosen[f"setting_{name}"].values for name in names})
    return table[table["site"].isin(chosen["site"].values)]


def compared_settings(settings: pd.DataFrame, parameter: str, measure: str) -> pd.DataFrame:
    """By site, a measure at its smallest and largest amplitude, or at the pulse frequencies that most share."""
    wide = settings[settings["parameter"] == parameter].pivot(index="site", columns="value", values=measure)
    wide = wide[wide.count(axis=1) > 1]
    if wide.empty:
        return wide
    if parameter == "amplitude":
        ends = {"smallest": wide.bfill(axis=1).iloc[:, 0], "largest": wide.ffill(axis=1).iloc[:, -1]}
        return pd.DataFrame(ends)
    return wide.loc[:, list(wide.notna().value_counts().index[0])].dropna()


def parameter_effects(result: xr.Dataset, band: str = "theta", *, over: Over = "patients") -> pd.DataFrame:
    """Test whether activation, or power, depends on how a site was stimulated.

    Amplitude has a paired t-test of each site's largest against its smallest. Pulse frequency has a repeated-measures
    F over the set of frequencies that most sites share.

    Parameters
    ----------
    result : xarray.Dataset
        From `analyse`.
    band : str
        The name of a band of power.
    over : {"patients", "sites"}
        Whether the observations are patients' means, or sites. One patient's sites are alike, so ``"sites"``, the
        dissertation's choice, rejects too often.

    Returns
    -------
    pandas.DataFrame
        A row for each ``parameter`` and ``measure``, with ``n``, ``mean``, ``t`` or ``F``, ``df`` and ``p``. The
        measures are ``z``, ``whole_brain_t``, and ``strongest_t``, which is the response of the five most coherent
        channels.
    """
    settings, units, rows = setting_table(result, band), units_of(result, over), []
    for measure in (name for name in _MEASURES if name in settings):
        amplitude, pulses = (compared_settings(settings, name, measure) for name in PARAMETERS)
        if len(amplitude):
            change = amplitude["largest"] - amplitude["smallest"]
            rows.append(one_sample(change, units, parameter="amplitude", measure=measure))
        if len(pulses):
            test = _repeated_measures(pulses.groupby(units).mean().to_numpy())
            rows.append({"parameter": "pulse_freq", "measure": measure, "n": len(pulses), **test})
    return pd.DataFrame(rows, columns=["parameter", "measure", "n", "mean", "t", "F", "df", "p"])


def _repeated_measures(values: np.ndarray) -> dict[str, float]:
    (n, k), centred = values.shape, values - values.mean(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        f = n * (n - 1) * (centred.mean(axis=0) ** 2).sum() / ((centred - centred.mean(axis=0)) ** 2).sum()
    return {"F": f, "df": k - 1, "p": fdtrc(k - 1, (n - 1) * (k - 1), f)}
