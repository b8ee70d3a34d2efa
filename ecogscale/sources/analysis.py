"""From a cohort's evoked responses to group maps on the common anatomy."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.special import stdtr

from ecogscale.anatomy.spaces import to_mni152
from ecogscale.errors import InputError, check_choice, check_positive
from ecogscale.schema import XYZ
from ecogscale.sources import gamma
from ecogscale.sources.anatomy import Anatomy, common_sources
from ecogscale.sources.epochs import EpochSettings
from ecogscale.sources.head import check_openmeeg
from ecogscale.sources.inverse import METHODS, against_baseline
from ecogscale.sources.patient import Method, PatientPlan
from ecogscale.stats.parametric import pearson
from ecogscale.store.cohort import Cohort, by_patient
from ecogscale.store.location import PathLike
from ecogscale.store.outcomes import Ledger
from ecogscale.store.results import provenance, stored_array
from ecogscale.store.summaries import Summaries, as_summaries, digest, each_patient, identity
from ecogscale.tasks import task

METHOD_VERSION = 1  # Raise it when the same settings would give other numbers, so that summaries are redone.


def analyse(
    cohort: Cohort,
    *,
    trial_type: str | Sequence[str],
    anatomy: Anatomy | Mapping[str, Anatomy] | None = None,
    frame: str | None = None,
    tmin: float = -0.2,
    tmax: float = 1.0,
    baseline: tuple[float, float] | None = None,
    reject: float | None = 6.0,
    ica: bool = False,
    min_trials: int = 10,
    scalp_reference: tuple[float, float, float] | None = None,
    method: str = "dspm",
    snr: float | str = 10.0,
    diagonal: bool = True,
    gamma_freqs: Sequence[float] = gamma.FREQS,
    resolution: float = 0.005,
    weighted: bool = False,
    alpha: float = 1e-4,
    seed: int = 0,
    summaries: PathLike | Summaries | None = None,
) -> xr.Dataset:
    """Estimate each patient's sources, and average them on the common anatomy.

    Parameters
    ----------
    anatomy, frame
        One `Anatomy` for all, or each patient's; those who have none get the template. `frame` says whether
        native positions are ``"scanner"`` or ``"surface"`` ones, where their space's name does not.
    tmin, tmax, baseline
        Seconds around each event. The baseline runs from `tmin` to zero by default.
    reject, ica
        Reject trials that pass so many standard deviations; remove the ocular component first.
    scalp_reference
        Where the reference of referential recordings lies, in MNI152. By default the scalp's mean.
    method, snr, diagonal
        As for `Inverse`. With ``"dspm"`` minimum norms are averaged, as in the paper.
    gamma_freqs, resolution
        The wavelets of high broadband gamma (none, to skip it), and the seconds between maps.
    weighted
        Weight the patients at each source by the root of their sensitivity to it.
    alpha
        For ``significant``, after Bonferroni's correction over sources and times.
    summaries
        A folder in which solved heads and each patient's maps are kept, and from which they are reused.

    Returns
    -------
    Dataset
        Over (source, time): ``amplitude``, its ``dspm`` against the baseline, corrected ``p`` and
        ``significant``, and the same for ``gamma``. Over (patient, source): ``sensitivity``, ``snr`` and
        ``distance``. Over contacts: ``explained_variance``, and ``evoked_r`` and ``gamma_r``, the contact's
        correlation with the nearest source in the map of all the other patients.
    """
    check_choice("method", method, METHODS)
    check_choice("frame", frame, (None, "scanner", "surface"))
    for name, value in (
        ("resolution", resolution),
        ("alpha", alpha),
        ("snr", 1 if snr == "gcv" else snr),
        *(("gamma_freqs", f) for f in gamma_freqs),
    ):
        check_positive(name, value)
    kinds = (trial_type,) if isinstance(trial_type, str) else tuple(trial_type)
    epochs = EpochSettings(kinds, tmin, tmax, baseline or (tmin, 0.0), reject, ica, min_trials, seed)
    settings = Method(
        epochs, method, snr, diagonal, tuple(map(float, gamma_freqs)), resolution, scalp_reference, frame
    )
    if settings.in_baseline.sum() < 3:
        raise InputError(f"At a resolution of {resolution} s the baseline holds fewer than three maps.")

    patients, ledger, plans = by_patient(cohort), Ledger(), {}
    own = dict(anatomy) if isinstance(anatomy, Mapping) else dict.fromkeys(patients, anatomy)
    template = None if all(own.get(patient) for patient in patients) else Anatomy.template()
    for patient, sessions in patients.items():
        try:
            plans[patient] = PatientPlan(sessions, own.get(patient) or template, settings)  # type: ignore[arg-type]
            ledger.note(patient, *plans[patient].notes)
        except InputError as error:
            ledger.leave_out(patient, str(error))

    store = None if summaries is None else as_summaries(summaries)
    solutions = _solutions(plans, store, ledger)
    wanted = {
        patient: (
            digest(
                METHOD_VERSION,
                asdict(settings),
                identity(patients[patient]),
                plan.anatomy.head._key,
                plan.ends,
                plan.anatomy.sources[XYZ].to_numpy(),
            ),
            partial(plan.summary, solutions[patient]),
        )
        for patient, plan in plans.items()
        if patient in solutions
    }
    parts = each_patient("sources", wanted, store, ledger, lazy=True)
    for patient, part in parts.items():
        ledger.note(patient, *part.attrs["notes"])
    attrs = ledger.finish(list(parts)) | {
        "anatomy": {patient: plans[patient].anatomy.name for patient in parts}
    }
    described: dict[str, Any] = asdict(settings) | {
        "weighted": weighted,
        "alpha": alpha,
        "method_version": METHOD_VERSION,
    }
    return _pooled(parts, settings, weighted, alpha).assign_attrs(
        provenance(described | described.pop("epochs")) | attrs
    )


def _solutions(
    plans: Mapping[str, PatientPlan], store: Summaries | None, ledger: Ledger
) -> dict[str, Delayed]:
    """For each patient a task that gives the head's solution; patients who share a head share the task."""
    heads = {plan.anatomy.head._key: plan.anatomy.head for plan in plans.values()}
    wanted: Any = {key: ("solved", partial(task, "head", head._as_dataset)) for key, head in heads.items()}
    if any(heads[key]._solution is None for key in (store.missing("head", wanted) if store else heads)):
        check_openmeeg()
    tasks, failures = {key: task("head", head._solved) for key, head in heads.items()}, Ledger()
    if store:
        places = store.ensure("head", wanted, failures)
        tasks = {
            key: task("head", stored_array(place, "summary", "solution").read)
            for key, place in places.items()
        }
    for patient, plan in plans.items():
        if reason := failures.left_out.get(plan.anatomy.head._key):
            ledger.leave_out(patient, reason.removeprefix("failed: "), failed=True)
    return {
        patient: tasks[key] for patient, plan in plans.items() if (key := plan.anatomy.head._key) in tasks
    }


def _pooled(parts: Mapping[str, xr.Dataset], settings: Method, weighted: bool, alpha: float) -> xr.Dataset:
    measures = {"amplitude": "evoked"} | ({"gamma": "channel_gamma"} if settings.gamma_freqs else {})
    small = {
        patient: part.drop_vars(measures).compute(scheduler="synchronous") for patient, part in parts.items()
    }
    weights = {
        p: np.sqrt(part["sensitivity"].values) if weighted else np.ones(part.sizes["source"])
        for p, part in small.items()
    }
    out, checks, total_weight = xr.Dataset(), {}, sum(weights.values())
    for name, at_contacts in measures.items():
        total: Any = 0.0
        near = {}
        for patient, part in parts.items():  # One patient's maps in memory at a time.
            share = (
                part[name].data
                if isinstance(part[name].data, np.ndarray)
                else part[name].data.compute(scheduler="synchronous")
            )
            share = share * weights[patient][:, None]
            total, near[patient] = total + share, share[small[patient]["nearest_source"].values]
        mean, prefix = total / np.reshape(total_weight, (-1, 1)), "" if name == "amplitude" else "gamma_"
        z = against_baseline(mean, settings.in_baseline)
        n = len(settings.times[settings.in_baseline])  # So few that a normal tail would be far too thin.
        p = np.minimum(1, 2 * stdtr(n - 1, -np.abs(z) * np.sqrt((n - 1) / (n + 1))) * z.size)
        maps = {name: mean, f"{prefix}dspm": z, f"{prefix}p": p}
        out = out.assign(
            {key: (("source", "time"), values.astype(np.float32)) for key, values in maps.items()}
        )
        out[f"{prefix}significant"] = ("source", "time"), p < alpha
        found = []
        for patient, part in small.items():
            recorded = part[at_contacts].values
            others = (total[part["nearest_source"].values] - near[patient]) * (len(parts) > 1)
            found.append(pearson(np.abs(recorded) if name == "amplitude" else recorded, others)[0])
        checks["evoked_r" if name == "amplitude" else "gamma_r"] = "contact", np.concatenate(found)
    return xr.merge([out, _patient_tables(small).assign(checks)]).assign_coords(
        _source_coords() | {"time": settings.times}
    )


def _patient_tables(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    names = ["sensitivity", "snr", "distance", "sensitivity_slope", "snr_slope", "n_trials", "chosen_snr"]
    patients = xr.concat([part[names] for part in parts.values()], "patient").assign_coords(
        patient=np.array(list(parts), object)
    )
    each = [
        part[["explained_variance", "moved"]].assign_coords(
            channel_patient=("channel", np.full(part.sizes["channel"], patient, object))
        )
        for patient, part in parts.items()
    ]
    contacts = xr.concat(each, "channel").reset_index("channel").rename_dims(channel="contact")
    contacts = contacts.rename(
        {"channel": "contact_name"} | {f"channel_{n}": f"contact_{n}" for n in ("patient", *XYZ)}
    )
    return xr.merge([patients, contacts]).drop_attrs()


def _source_coords() -> dict[str, Any]:
    common = common_sources()
    places = dict(zip(XYZ, to_mni152(common, "MNI305").T, strict=True))
    return {
        name: ("source", values)
        for name, values in (
            places | {n: common[n].to_numpy(dtype=object) for n in ("structure", "side")}
        ).items()
    }
