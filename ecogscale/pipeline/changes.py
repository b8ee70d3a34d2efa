"""What has changed since the last run: patients, parameters and findings."""

import json
import re
from collections.abc import Iterator, Mapping

from ecogscale.errors import listing
from ecogscale.options.declaration import recorded
from ecogscale.options.keys import paths_in
from ecogscale.pipeline.config import Config
from ecogscale.pipeline.layout import Layout, read_record
from ecogscale.schema import Attrs

_NUMBER = re.compile(r"(?<![\w.])[-−+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?(?!\w)")
_MOST_NAMED = 30


def last_accounts(layout: Layout) -> dict[str, Attrs]:
    """As the last run recorded them. Version 0.2 recorded none, so its results speak for themselves."""
    for place in reversed(layout.past_runs(".json")):
        if isinstance(accounts := read_record(place).get("analyses"), dict):
            return accounts
    return {name: _account(attrs) for name, attrs in layout.results()}


def present_accounts(
    config: Config, layout: Layout, last: Mapping[str, Attrs], outdated: list[str]
) -> dict[str, Attrs]:
    """An analysis that is `outdated` keeps its last account, so that its next result is held against that."""
    accounts = {name: last[name] for name in outdated if name in last}
    for name, attrs in layout.results():
        if name in config.analyses and name not in outdated:
            preprocessing = config.keys.preprocessing(config.analyses[name].input.preprocess)
            settings = (
                {f"preprocess.{key}": own for key, own in recorded(preprocessing).items()}
                if preprocessing
                else {}
            )
            accounts[name] = _account(attrs)
            accounts[name]["parameters"] |= _shown({"preprocess": bool(preprocessing)} | settings)
    return accounts


def _account(attrs: Attrs) -> Attrs:
    # An upgraded result lacks the options that its release did not have.
    options = {key: attrs[key] for key in attrs["configuration"] if key in attrs} | {
        "task": attrs.get("tasks")
    }
    return {
        "findings": attrs.get("findings", []),
        "patients": {patient: attrs["inputs"].get(patient) for patient in attrs["patients"]},
        "parameters": _shown(options),
        "contents": attrs["configuration"],
        "method": attrs["method_versions"],
    }


def _shown(options: Attrs) -> dict[str, str]:
    return {
        key: "a file" if paths_in(value) else json.dumps(value, default=str) for key, value in options.items()
    }


def changes(last: Mapping[str, Attrs], present: Mapping[str, Attrs]) -> list[str]:
    lines = [f"{name}: it is no longer asked for." for name in last if name not in present]
    for name, now in present.items():
        if name in last:
            own = [*_of_inputs(last[name], now), *_of_findings(last[name]["findings"], now["findings"])]
        else:
            own = [f"this is its first result. Patients: {listing(now['patients'], _MOST_NAMED)}."]
        lines += [f"{name}: {line}" for line in own]
    return lines


def _of_inputs(last: Attrs, now: Attrs) -> Iterator[str]:
    had, has = last["patients"], now["patients"]
    known = [key for key in now["parameters"] if key in last["parameters"]]
    altered = [key for key in known if last["parameters"][key] != now["parameters"][key]]
    is_preprocessed_anew = any(key.startswith("preprocess") for key in altered)
    for what, patients in {
        "patients added": [patient for patient in has if patient not in had],
        "patients gone": [patient for patient in had if patient not in has],
        "patients with other recordings or events": [
            patient
            for patient in has
            if had.get(patient, has[patient]) != has[patient] and not is_preprocessed_anew
        ],
    }.items():
        if patients:
            yield f"{what}: {listing(patients, _MOST_NAMED)}."
    for key in known:
        if key in altered:
            yield f"{key} was {last['parameters'][key]}, and is now {now['parameters'][key]}."
        elif last["contents"].get(key) != now["contents"].get(key):
            yield f"the content of {key} has changed."
    if last["method"] != now["method"]:
        yield "its code or method has changed."


def _of_findings(last: list[str], now: list[str]) -> Iterator[str]:
    """One that differs only in its numbers is the same finding."""
    lost = [finding for finding in last if finding not in now]
    for finding in (finding for finding in now if finding not in last):
        wording = _NUMBER.sub("", finding)
        if earlier := next((own for own in lost if _NUMBER.sub("", own) == wording), None):
            lost.remove(earlier)
            yield f"finding changed: {finding} It was: {earlier}"
        else:
            yield f"finding gained: {finding}"
    yield from (f"finding lost: {finding}" for finding in lost)
