"""One patient from epochs to source maps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import sub

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.anatomy.pairs import contact_positions
from ecogscale.errors import InputError, listing
from ecogscale.preprocess.quality import gross_faults
from ecogscale.schema import COMMON_SPACE, LOCAL_AVERAGES, XYZ
from ecogscale.sources import gamma
from ecogscale.sources.anatomy import Anatomy
from ecogscale.sources.epochs import EpochPlan, Epochs, Evoked, trial_shares
from ecogscale.sources.evaluation import explained_variance, sensitivity
from ecogscale.sources.forward import FURTHEST_MOVE, Forward, brought_inside, labelled
from ecogscale.sources.frames import choose_frame
from ecogscale.sources.head import unsolved
from ecogscale.sources.inverse import GAMMA_SNR_SHARE, SLORETA_SNR_SHARE, Inverse
from ecogscale.sources.options import Options
from ecogscale.sources.trials import LARGE, at_channels
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.store.session import Session
from ecogscale.store.sliced import opened_in_parts
from ecogscale.tasks import shared, task, tree

FEWEST_CHANNELS = 4
_GAMMA_TASKS = 4  # that share a patient's trials


class PatientPlan:
    """A patient's trials, and the contacts and the montage that the lead field must mirror."""

    def __init__(self, sessions: Sequence[Session], anatomy: Anatomy, options: Options) -> None:
        self.options = options
        self.anatomy = replace(anatomy, head=unsolved(anatomy.head))  # The solution travels once, by itself.
        self.epochs = EpochPlan(sessions, self.options, min(options.wavelet_freqs, default=None))
        first, self.notes = self.epochs.sessions[0], self.epochs.notes
        if first.band != "voltage":
            raise InputError(f"It holds {first.band}, and sources need voltage.")
        if first.reference in LOCAL_AVERAGES:
            raise InputError(
                f"It has a {first.reference} reference, which the lead field cannot follow. Use the recording as "
                "ingested, or preprocess with --reference average or bipolar."
            )
        if options.wavelet_freqs:
            check_below_nyquist(options.wavelet_freqs, first.sfreq, f"{first.title}, for gamma (--no-gamma)")
        frame, why = choose_frame(anatomy, first.channels[self.epochs.used], first.space, options.frame)
        if why:
            self.notes.append(why)
        if options.scalp_reference is not None and first.reference != "referential":
            self.notes.append(f"scalp_reference has no effect: the {first.reference} reference cancels it")
        on_scalp = options.reference == "scalp" or options.scalp_reference is not None
        if options.reference == "scalp" and first.reference != "referential":
            self.notes.append(f"reference has no effect: the {first.reference} reference cancels it")
        self.averaged = first.reference != "bipolar" and not (first.reference == "referential" and on_scalp)
        channels = first.channels[self.epochs.used]
        ends = np.stack(
            [anatomy.convert(xyz, frame) for xyz in contact_positions(channels, first.reference)], axis=1
        )
        if first.reference == "bipolar" and np.isnan(ends).all():
            raise InputError("It is bipolar, and its table places the channels but not their two contacts.")
        placed = np.isfinite(ends).all(axis=(1, 2))
        moved = np.zeros(ends.shape[:2])
        inside, distance = brought_inside(anatomy.head.inner_skull, ends[placed].reshape(-1, 3))
        ends[placed], moved[placed] = inside.reshape(-1, *ends.shape[1:]), distance.reshape(-1, ends.shape[1])
        moved = moved.max(axis=1)
        used = placed & (moved <= FURTHEST_MOVE)
        for rows, what in (
            (~placed, "left out channels with no position"),
            (placed & ~used, f"left out channels more than {FURTHEST_MOVE:g} mm outside the inner skull"),
            (
                used & (moved > 0),
                f"moved channels up to {moved[used].max(initial=0):.1f} mm, to bring them inside the inner skull",
            ),
        ):
            if rows.any():
                self.notes.append(f"{what}: {listing(channels['name'][rows], 50)}")
        if used.sum() < FEWEST_CHANNELS:
            raise InputError(
                f"Only {used.sum()} good channels lie in the head. Check the space of their positions."
            )
        self.names, self.ends, self.moved = channels["name"][used].tolist(), ends[used], moved[used]
        point = options.scalp_reference
        self.scalp_point = None if point is None else anatomy.convert(point, COMMON_SPACE)[0]

    def summary(self, solution: Delayed) -> Delayed:
        plan = shared("plan", self)
        evoked = task("epochs", PatientPlan._evoked, plan)
        inverse, sums = task("inverse", PatientPlan._inverse, plan, solution, evoked), None
        if self.options.wavelet_freqs:
            parts = [
                task("gamma", PatientPlan._gamma, plan, evoked, inverse, part) for part in range(_GAMMA_TASKS)
            ]
            sums = tree("sum", sum, parts, 2)
        trials = task("trials", PatientPlan._trials, plan, evoked, inverse)
        return task("maps", PatientPlan._maps, plan, evoked, inverse, sums, trials)

    def _evoked(self) -> Evoked:
        """Data and lead field are averaged over the channels used, which need not be all that an average was of."""
        if not self.averaged:
            return self.epochs.evoked(self.names, None)
        recorded = (session for session in self.epochs.sessions if session.reference == "referential")
        faults = {name: why for session in recorded for name, why in gross_faults(session).items()}
        is_sound = ~np.isin(self.names, list(faults))
        montage = np.diag(is_sound) - np.outer(is_sound, is_sound) / is_sound.sum()
        evoked = self.epochs.evoked(self.names, montage)
        named = [f"{name} ({faults[name]})" for name in self.names if name in faults]
        notes = [f"left out faulty channels: {listing(named)}"] if named else []
        return replace(evoked, notes=(*notes, *evoked.notes))

    def _inverse(self, solution: np.ndarray, evoked: Evoked) -> Inverse:
        sources, epochs = self.anatomy.sources[XYZ].to_numpy(), evoked.epochs
        gain = Forward(self.anatomy.head, solution, self.ends.reshape(-1, 3), self.scalp_point)(sources)
        gain = gain[::2] - gain[1::2] if self.ends.shape[1] == 2 else gain
        gain = gain if epochs.projector is None else np.tensordot(epochs.projector, gain, 1)
        # A channel that is projected out has neither gain nor signal, so any variance will do for it.
        variances = np.diag(evoked.noise_covariance)
        covariance = evoked.noise_covariance + np.diag(np.where(variances == 0, variances.mean(), 0))
        return Inverse(
            labelled(gain, self.names, self.ends.mean(axis=1), sources),
            covariance * np.square(trial_shares(epochs.labels)).sum(),
            snr=self.options.snr,
            diagonal=self.options.diagonal,
            data=evoked.response if self.options.snr == "gcv" else None,
        )

    def _samples(self, epochs: Epochs) -> np.ndarray:
        nearest = np.rint((self.options.times - epochs.times[0]) * self.epochs.sfreq).astype(int)
        return nearest.clip(epochs.core.start, epochs.core.stop - 1)

    def _wavelets(self) -> tuple[Morlet, ...]:
        return tuple(Morlet(freq, gamma.CYCLES, self.epochs.sfreq) for freq in self.options.wavelet_freqs)

    def _gamma(self, evoked: Evoked, inverse: Inverse, part: int) -> np.ndarray:
        """The paper's sums over a part of the trials, for each condition."""
        epochs, weights, sums = evoked.epochs, inverse.weights(), []
        in_part = np.arange(len(epochs)) * _GAMMA_TASKS // len(epochs) == part
        for label in np.unique(epochs.labels)[::-1]:
            batches = epochs.only(in_part & (epochs.labels == label)).batches()
            sums.append(
                gamma.amplitude_sums(
                    batches, weights, self._wavelets(), self._samples(epochs), evoked.spread.mean()
                )
            )
        return np.array(sums)

    def _trials(self, evoked: Evoked, inverse: Inverse) -> xr.Dataset:
        options, samples, lead_field = self.options, self._samples(evoked.epochs), inverse.lead_field
        band = gamma.Passband(self._wavelets()) if options.wavelet_freqs else None
        snr = Options.model_fields["snr"].default if options.snr == "gcv" else inverse.snr
        if options.snr != "gcv":
            inverse = Inverse(
                lead_field, inverse.noise_covariance, snr=SLORETA_SNR_SHARE * snr, diagonal=False
            )

        def for_gamma(covariance: np.ndarray) -> np.ndarray:
            own = Inverse(lead_field, covariance, snr=GAMMA_SNR_SHARE * snr, diagonal=options.diagonal)
            return own.weights("sloreta")

        return at_channels(
            evoked.epochs, samples, inverse.weights("sloreta"), band, for_gamma, options.in_baseline
        )

    def _maps(
        self, evoked: Evoked, inverse: Inverse, sums: np.ndarray | None, trials: xr.Dataset
    ) -> xr.Dataset:
        options, sampled = self.options, evoked.wave[:, self._samples(evoked.epochs)]
        out = sensitivity(inverse.lead_field, evoked.noise_covariance).reset_coords(drop=True)
        method = "mne" if options.method == "dspm" else options.method
        out["amplitude"] = ("source", "time"), inverse.apply(sampled, method).values
        out["evoked"] = ("channel", "time"), sampled
        out["explained_variance"] = explained_variance(inverse, evoked.response, seed=options.seed)
        if sums is not None:
            change = reduce(sub, (gamma.change(own, options.in_baseline) for own in sums))
            sources, channels = np.split(change, [-len(self.names)])
            out["gamma"] = ("source", "time"), sources
            out["channel_gamma"] = ("channel", "time"), channels
        centres = self.ends.mean(axis=1)
        distances = np.linalg.norm(self.anatomy.sources[XYZ].to_numpy() - centres[:, None], axis=2)
        out = out.assign_coords(time=("time", options.times)).assign(
            nearest_source=("channel", distances.argmin(axis=1)),
            moved=("channel", self.moved),
            scanner_xyz=(("channel", "axis"), centres),
            n_trials=len(evoked.epochs),
            chosen_snr=inverse.snr,
        )
        out = opened_in_parts(out.assign(trials.variables), [name for name in LARGE if name in trials])
        return out.assign_attrs(notes=[*self.notes, *evoked.notes], anatomy=self.anatomy.name)
