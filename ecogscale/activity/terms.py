"""A result one term at a time, with the words for it."""

from dataclasses import dataclass

import xarray as xr

from ecogscale.activity.maps import MAP, map_of
from ecogscale.activity.options import IS_CHOSEN


def predictor_of(result: xr.Dataset) -> str | None:
    return IS_CHOSEN if result.attrs["against"] else result.attrs["predictor"]


@dataclass(frozen=True, eq=False)
class Term:
    name: str | None  # None unless there is a formula
    result: xr.Dataset

    @property
    def question(self) -> str:
        predictor = self.name or predictor_of(self.result)
        return f"follows {predictor}" if predictor else "differs from its baseline"

    @property
    def effect_name(self) -> str:
        attrs = self.result.attrs
        if attrs["against"]:
            return "power, less that in the other trials (dB)"
        if (predictor := self.name or attrs["predictor"]) is None:
            return "power less its baseline (dB)"
        variables = attrs.get("variables") or {predictor: attrs["levels"]}
        names = [predictor] if predictor in variables else predictor.split(":")
        levels = [variables.get(name) for name in names]
        if any(own and len(own) > 2 for own in levels):
            return f"deviation of power between the levels of {predictor} (dB)"
        if len(names) > 1:
            return f"interaction of {' and '.join(names)} (dB)"
        return (
            f"power, {levels[0][0]} less {levels[0][1]} (dB)"
            if levels[0]
            else f"change in power with {predictor} (dB)"
        )

    def band_name(self, band: str) -> str:
        low, high = self.result.attrs["bands"][band]
        return f"{band} ({low:g}–{high:g} Hz)"

    def size(self, prefix: str) -> xr.DataArray:
        """Of the statistic, whether that is t or F."""
        return (
            self.result[f"{prefix}F"] ** 0.5
            if f"{prefix}F" in self.result
            else abs(self.result[f"{prefix}t"])
        )

    def strongest_map(self) -> tuple[str, xr.DataArray]:
        """The effect in the band and window that hold the most significant places, with its title."""
        places = map_of(self.result)
        is_significant = places["p_fwe"] <= self.result.attrs["alpha"]
        weight = (
            self.size(MAP).where(is_significant).sum("location")
            if is_significant.any()
            else self.size(MAP).max("location")
        )
        cell = places.isel(weight.argmax(...))
        which = "where it is significant" if is_significant.any() else "which is nowhere significant"
        title = f"{self.effect_name} in {self.band_name(cell['band'].item())} at {cell['time'].item():g} s, {which}"
        effect = (
            cell["effect"].where(cell["p_fwe"] <= self.result.attrs["alpha"])
            if is_significant.any()
            else cell["effect"]
        )
        return title[0].upper() + title[1:], effect.rename("dB")


def terms_of(result: xr.Dataset) -> list[Term]:
    if "term" not in result.dims:
        return [Term(None, result)]
    return [Term(name, result.sel(term=name, drop=True)) for name in result["term"].values]
