"""The options of the stimulation analysis."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

import ecogscale as es
from ecogscale.anatomy.options import KeepEpileptic
from ecogscale.errors import InputError
from ecogscale.options.kinds import (
    CONTEXT,
    MOST_COUNTED,
    OUTPUTS,
    Bands,
    Count,
    Duration,
    Elapsed,
    File,
    HertzOrZero,
    Permutations,
    Seed,
    Several,
)
from ecogscale.spectral.bands import bands
from ecogscale.stimulation.baselines import COHERENCE_BAND, COHERENCE_FREQS, Baseline, band_freqs
from ecogscale.stimulation.connectomes import Connectome

Null = Literal["spatial", "predictors", "freedman_lane"]
Over = Literal["patients", "sites"]
BANDS = bands("solomon_stimulation")


class ResponseOptions(es.Options):
    heading = "Response"

    trial_type: str | None = None
    """The type of the events that are trains. By default they are those with a site and "stim" in their type."""
    bands: Bands | None = None
    """The bands of power. By default they are theta, alpha_beta, gamma and hfb, as far as each rate allows."""
    tmin: Duration = 0.05
    """Power is taken from this long after a train's end, and up to this long before its start."""
    tmax: Duration = 0.95
    """Power is taken up to this long after a train's end, and from this long before its start."""
    min_trials: Annotated[int, Field(ge=3, le=MOST_COUNTED)] = 10
    """A site needs this many clear trains."""
    fit_mains: bool = True
    """Fit the mains and its harmonics out of each window, at rest and around trains."""
    keep_epileptic: KeepEpileptic = False
    """Also measure the response of the contacts that are marked as seizure onset or as spiking."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        for name, (low, high) in {"tmin and tmax": (self.tmin, self.tmax), **self.power_bands}.items():
            if not 0 < low < high:
                raise ValueError(f"{name} must be two positive numbers, the smaller first; got {(low, high)}")
        return self

    @property
    def power_bands(self) -> Mapping[str, tuple[float, float]]:
        return self.bands or BANDS


class BaselineOptions(es.Options):
    heading = "Rest"

    baseline_task: str | None = None
    """The task that is rest. By default it is found by its name."""
    baseline_events: str | None = None
    """The type of the events after which there is rest. By default they are found by their name."""
    baseline_seconds: Elapsed | None = None
    """Rest lasts this long after each of those events. By default it lasts as long as the event."""
    baseline_min_seconds: Annotated[Count, es.Option(unit="s", flag="")] = Baseline.min_seconds
    """A patient needs this much rest."""

    @model_validator(mode="before")
    @classmethod
    def _from_baseline(cls, given: object) -> object:
        """Python may give these four as one `Baseline`."""
        if not (isinstance(given, dict) and "baseline" in given):
            return given
        if not isinstance(given["baseline"], Baseline | None):
            raise InputError(
                f"baseline must be a Baseline; got {given['baseline']!r}. For a task's name, give baseline_task."
            )
        whole = asdict(given["baseline"]) if given["baseline"] else {}
        others = {name: value for name, value in given.items() if name != "baseline"}
        return {f"baseline_{name}": value for name, value in whole.items()} | others

    @property
    def baseline(self) -> Baseline:
        return Baseline(
            self.baseline_task, self.baseline_events, self.baseline_seconds, self.baseline_min_seconds
        )


class NetworkOptions(es.Options):
    heading = "Networks"

    coherence_band: Annotated[tuple[HertzOrZero, HertzOrZero], es.Option(unit="Hz")] = COHERENCE_BAND
    """The coherence network is averaged over the whole frequencies of this band."""
    envelope: bool = True
    """Also use the network of high-frequency envelopes."""
    connectome: Annotated[File | Connectome | None, CONTEXT] = None
    """Also use this connectome, which is a CIFTI file or a matrix of parcels."""
    connectome_atlas: File | None = None
    """This volume holds the parcels of that matrix."""
    connectome_surfaces: Annotated[Several[File] | None, es.Option(flag="--connectome-surface")] = None
    """These surfaces, the left and then the right, place the vertices of a CIFTI connectome."""
    connectome_z: bool = False
    """The connectome holds Fisher z, and not correlations."""

    @field_validator("coherence_band")
    @classmethod
    def _holds_a_frequency(cls, band: tuple[float, float]) -> tuple[float, float]:
        band_freqs(band)
        return band

    @property
    def coherence_freqs(self) -> np.ndarray:
        return np.union1d(COHERENCE_FREQS, band_freqs(self.coherence_band))


class PermutationOptions(es.Options):
    heading = "Tests"

    n_permutations: Permutations = 1000
    """Each regression is compared with this many permutations."""
    null: Null = "spatial"
    """Keep the correlation between channels in the null. The others take channels for independent: permute both
    predictors together, as the dissertation does, or the residuals, as Freedman and Lane do."""
    seed: Seed = 0
    """The permutations are drawn from this seed."""


class Options(PermutationOptions, NetworkOptions, BaselineOptions, ResponseOptions):
    """Test whether the response to stimulation follows the baseline network."""

    heading = "Tests"

    over: Annotated[Over, OUTPUTS] = "patients"
    """The units of the group tests. The dissertation's are sites, though one patient's sites are alike."""
    white_matter: Annotated[Several[File] | None, OUTPUTS] = None
    """Compare sites by their distance from white matter. Give masks or surfaces, in whose paths {patient} is
    filled in, or "template", or tables of patient, site and category."""
