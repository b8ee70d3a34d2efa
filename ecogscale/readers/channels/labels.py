"""What kind of channel a label names, judged among the recording's other labels."""

import re
from collections import defaultdict

from ecogscale.anatomy.names import plain_label, tidy_label
from ecogscale.anatomy.pairs import split_contact

_TYPES = {
    "ECG": re.compile(r".*ekg.*|\W?[a-z]?\W?ecg\W?([lr][al]?|i{1,3}|v|av[lrf])?\d?[+-]?"),
    "EOG": re.compile(r"[hvlrxz]?eog\W?[lr]?\d?[+-]?|[lr]oc"),
    "EMG": re.compile(r"[lrxz]?emg\w{0,2}[+-]?|chin\d?"),
    "TRIG": re.compile(r"(trig(ger)?|status|sti|stim|sync|event|mark(er)?|mkr|ttl)\d*[+-]?"),
    "MISC": re.compile(
        r"dc\d+|\$.*|osat|spo2|sao2|etco2|co2wave|pleth|pulse|resp|photic|pr|ref|gnd|ground|ainp\d+|[-.]*"
        r"|analog(ue)?(in(put)?)?\d*|aux\d+|audio\w*|mic|microphone\d*|photo(diode)?\d*|diode|digital\w*"
    ),
    "EEG": re.compile(r"fp[12z]|(af|f|fc|c|cp|p|po|o)z"),
}
# The numbers that each row of scalp electrodes can have.
_SCALP_ROWS = {
    **dict.fromkeys(("fp", "o", "a", "m"), range(1, 3)),
    **dict.fromkeys(("c", "fc", "cp"), range(1, 7)),
    **dict.fromkeys(("f", "p", "t", "af", "po"), range(1, 11)),
    **dict.fromkeys(("ft", "tp"), range(7, 11)),
}
_DENSE_MIDLINE = {"afz", "fcz", "cpz", "poz"}  # only a 10-10 cap has these, and with them F1 or C2
_SHAFT_FROM = {"fp": 3, "sti": 4, "ecg": 13}  # the number that shows such a name to be an electrode's


def types_from_labels(labels: list[str]) -> list[str]:
    """The BIDS type of each channel that is plainly not intracranial, and an empty string for the others.

    FP1 is scalp unless FP3 shows that there is such a shaft. Beside Cz, C3 is scalp too, unless C1 or C5 does.
    """
    plain = [plain_label(label) for label in labels]
    contacts = [split_contact(name) for name in plain]
    numbers: dict[str, set[int]] = defaultdict(set)
    for label, (stem, number) in zip(labels, contacts, strict=True):
        if number is not None and not re.search(r"\D0\d\d$", label):  # STI 001 is a trigger line
            numbers[stem].add(number)
    shafts = {stem for stem, least in _SHAFT_FROM.items() if _has_run(numbers[stem], least)}
    types = [
        "" if stem in shafts and number is not None else _type_alone(label, name)
        for label, name, (stem, number) in zip(labels, plain, contacts, strict=True)
    ]
    dense = len(_DENSE_MIDLINE.intersection(plain)) > 1
    rows = {stem for stem in _SCALP_ROWS if _is_scalp_row(stem, numbers[stem], dense)}
    if "EEG" not in types and sum(numbers[stem] >= {3, 4} for stem in rows & {"f", "c", "p"}) < 2:
        return types
    spelt = {tidy_label(label) for label in labels}
    beside_shaft = {name for name in ("Fp1", "Fp2") if {name, name.upper()} <= spelt}
    return [
        "EEG" if (stem in rows and number is not None) or tidy_label(label) in beside_shaft else kind
        for label, kind, (stem, number) in zip(labels, types, contacts, strict=True)
    ]


def _has_run(numbers: set[int], least: int) -> bool:
    return len(numbers) > 1 and max(numbers) >= least


def _type_alone(label: str, plain: str) -> str:
    for kind, pattern in _TYPES.items():
        if pattern.fullmatch(plain) or (label.upper().startswith(f"{kind} ") and kind != "EEG"):
            return kind
    return ""


def _is_scalp_row(stem: str, numbers: set[int], dense: bool) -> bool:
    """Scalp electrodes come in left and right pairs that skip numbers, where a shaft counts on."""
    if not numbers.issubset(_SCALP_ROWS[stem]):
        return False
    if dense or len(_SCALP_ROWS[stem]) == 2:
        return True
    if stem == "t":
        return not numbers & {1, 2}
    if stem in ("f", "c", "p"):
        return not numbers & {1, 2, 5, 6}
    return not any({n, n + 1, n + 2} <= numbers for n in numbers)
