"""The findings and the methods of a stimulation study in sentences."""

from collections.abc import Iterator, Mapping

import pandas as pd

from ecogscale.errors import counted
from ecogscale.schema import Attrs
from ecogscale.spectral.bands import Limits, band_label, hertz

_ALPHA = 0.05
_NULLS = {
    "spatial": "sign flips of the residuals in the eigenbasis of their covariance (the channels' correlation over "
    "trains plus exp(−d/20 mm)), with further proximity terms at 13 and 40 mm",
    "predictors": "permutations of the predictors",
    "freedman_lane": "permutations of the residuals (Freedman–Lane)",
}


def conclusion(tests: pd.DataFrame, bands: Mapping[str, Limits]) -> str:
    if tests["p_fwe"].isna().all():
        return "A group test needs two patients. The table of sites has each site's own p_fwe."
    effects = [
        f"{band_label(row.band, bands)} power {'rises' if row.t > 0 else 'falls'} "
        f"with {row.network} (p = {row.p_fwe:.2g})"
        for row in tests[tests["p_fwe"] <= _ALPHA].itertuples()
    ]
    answer = "; ".join(effects) or "no band's power follows connectivity"
    spread = (
        " The tapers spread power by about 4 Hz, so one response can show in two bands."
        if len(effects) > 1
        else ""
    )
    return f"After stimulation, {answer}, with Holm's correction over bands and networks.{spread}"


def methods(attrs: Attrs, sites: pd.DataFrame) -> str:
    bands = ", ".join(f"{name} {hertz(edges)}" for name, edges in attrs["bands"].items())
    group = (
        f" Group tests were over {attrs['over']}, with Holm's correction over bands and networks."
        if "over" in attrs
        else ""
    )
    return (
        f"Following Solomon (2019), multitaper power ({bands}) from {attrs['tmin']:g} to {attrs['tmax']:g} s after "
        "each train was compared with that before it by a paired t-test, at sites with at least "
        f"{attrs['min_trials']} trains. That gave {counted(len(sites), 'site')} with {sites['n_trials'].sum():,} "
        f"trains, and a median of {sites['n_channels'].median():g} channels. Channels' t was regressed on their "
        f"proximity to the site and their baseline connectivity with it ({', '.join(attrs['networks'])}; coherence "
        f"at {hertz(attrs['coherence_band'])}). The coefficient of connectivity was compared with "
        f"{attrs['n_permutations']} {_NULLS[attrs['null']]} (seed {attrs['seed']}).{group}"
    )


def planted_and_found(against_zero: pd.DataFrame, planted: Attrs) -> Iterator[tuple[str, str]]:
    band, network, unaffected = planted["band"], planted["network"], planted["unaffected"]
    tests = against_zero.set_index(["network", "band"]).loc[network]
    for name, truth in (
        (band, f"a response in {band} that follows {network}"),
        (unaffected, f"none in {unaffected}"),
    ):
        if name not in tests.index:
            continue
        row = tests.loc[name]
        p = f"corrected p = {row['p_fwe']:.2g}" if "p_fwe" in row else f"p = {row['patient_p']:.2g}"
        yield truth, f"mean z = {row['mean']:.1f}, {p} over {counted(int(row['n_patients']), 'patient')}"
