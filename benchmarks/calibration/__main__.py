"""Print each test's false-positive rate and power, and fail if a rate is too high."""

import argparse
import logging
import os
import sys
from multiprocessing import Pool

from benchmarks.calibration import manual, resting
from benchmarks.calibration.parts import PARTS, verdict_of
from benchmarks.calibration.running import Runner


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--write", action="store_true", help="also rewrite their sections of the manual")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the numbers of studies")
    parser.add_argument("--most", type=int, default=Runner.most_studies, help="add no studies beyond so many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not (arguments.scale > 0 and arguments.processes > 0 and arguments.seed >= 0):
        parser.error("--scale and --processes must be above zero, and --seed must not be negative")
    if arguments.write and not os.environ.get("ECOGSCALE_TEST_DATA"):
        parser.error("the manual's rates are of real signal, so --write needs ECOGSCALE_TEST_DATA")
    return arguments


def _write(name: str, markdown: str) -> None:
    manual.PAGE.write_text(manual.with_section(manual.PAGE.read_text(), name, markdown))


def main() -> int:
    arguments, faults, rows = _arguments(), [], []
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("benchmarks").setLevel(logging.INFO)  # A run takes hours, so it shows each scenario.
    resting.recordings()  # Forked processes inherit them, and others read their own.
    with Pool(arguments.processes) as pool:
        runner = Runner(pool.imap, arguments.scale, arguments.seed, arguments.most)
        for name in arguments.names or PARTS:
            verdict = verdict_of(name, runner)
            signal = getattr(PARTS[name], "SIGNAL", f"{resting.source()}, with seed {arguments.seed}")
            print(f"## {name}\n\nMeasured on {signal}.\n\n{verdict.markdown}\n", flush=True)
            faults += verdict.faults
            rows += verdict.rows
            if arguments.write and verdict.digest:
                _write(name, verdict.digest)
    summary = manual.summary(rows)
    print(summary)
    if arguments.write and not arguments.names:
        _write("summary", summary)
    print("\n".join(f"Fault: {fault}" for fault in faults) or "No test exceeds its level.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
