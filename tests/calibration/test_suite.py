"""The calibration's quick form, on simulated signal, and the arithmetic of its verdicts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from benchmarks.calibration import manual
from benchmarks.calibration.checks import Check, Rate, Scenario
from benchmarks.calibration.networks import confounds, reported, task
from benchmarks.calibration.parts import PARTS
from benchmarks.calibration.running import Runner
from ecogscale import networks


@pytest.fixture(autouse=True)
def _simulated(monkeypatch):
    monkeypatch.delenv("ECOGSCALE_TEST_DATA", raising=False)


def _findings(rng, planted):
    """Beside them are those of an invalid test, which corrects for a quarter of its family."""
    sessions = [task.with_words(rng, session) for session in task.patients(rng, 2)]
    findings = networks.findings(*task.contrasts(sessions, **task.SMALL)).drop(columns="caveat")
    return {"findings": findings, "findings, invalid": findings.assign(p_fwe=findings["p_fwe"] / 4)}


@pytest.mark.slow
def test_findings_keep_their_level_where_a_test_that_errs_in_a_fifth_of_studies_is_flagged():
    """Twelve false studies in a hundred are a fault. A true rate of 20 % gives them 99 times in 100, and 15 % 84."""
    checks = [Check("findings", "p_fwe", (), variant=variant) for variant in ("", "invalid")]
    valid, invalid = Runner(most_studies=100).measure(Scenario("Quick", _findings, checks, 100, 0))
    assert not valid.is_fault
    assert invalid.is_fault
    assert invalid.false_positives.share < 0.3


@pytest.mark.slow
def test_the_other_tests_of_a_whole_study_keep_their_level_together():
    scenario = replace(reported.WHOLE_STUDY, null_studies=3, planted_studies=1)
    rows = Runner().measure(scenario)
    assert [row.check for row in rows if row.is_fault] == []
    assert np.mean([row.false_positives.share for row in rows]) < 0.1
    assert all(row.power == 1 for row in rows if row.check.table in ("edges", "hubs"))


def test_every_family_wise_test_runs_and_the_planted_theta_is_found():
    [tables] = Runner().map(partial(reported.FAMILY_WISE.study, np.random.default_rng(0)), [True])
    counts = {check.key: check.rejections(tables, True) for check in reported.FAMILY_WISE.checks}
    assert all(tests for _, tests in counts.values())
    # The planted gamma is faint beside the simulated background's, so power is not asked for.
    assert [counts[key] for key in ("findings", "edges", "hubs")] == [(1, 1)] * 3


def test_findings_under_a_confound_are_a_fault_only_if_their_caveats_are_ignored():
    scenario = confounds.scenario("Evoked", confounds.evoked)
    checks = [replace(scenario.checks[0], with_caveats=ignored) for ignored in (False, True)]
    rows = Runner(most_studies=8).measure(replace(scenario, checks=checks, null_studies=8, planted_studies=0))
    assert [row.is_fault for row in rows] == [False, True]


def test_with_one_test_a_study_the_interval_is_the_exact_binomial_one():
    for k in (0, 3, 40):
        rate = Rate.of(np.array([[i < k, 1] for i in range(40)]))
        assert (rate.low, rate.high) == pytest.approx(tuple(binomtest(k, 40).proportion_ci(0.99)))


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_dependence_within_studies_raises_no_false_alarm(correlation):
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(200, 30, 1)), rng.normal(size=(200, 30, 50))
    z = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own

    def alarms(critical):
        counts = np.stack([(z > critical).sum(axis=2), np.full(z.shape[:2], 50)], axis=2)
        return np.mean([Rate.of(studies).low > 0.05 for studies in counts])

    assert alarms(1.645) <= 0.01
    assert alarms(0.5) > 0.9  # a true rate of 31 %


def test_a_family_counts_once_and_a_test_that_never_ran_is_a_fault():
    tables = {"t": pd.DataFrame({"band": list("aabb"), "p": [0.01, 0.02, 0.5, np.nan], "q": np.nan})}
    counts = [Check("t", family=family).rejections(tables, False) for family in (None, ("band",), ())]
    assert counts == [(2, 3), (1, 2), (1, 1)]
    verdict = Runner().verdict([Scenario("Empty", lambda *_: tables, [Check("t", "q")], 3)])
    assert verdict.faults == ["Empty: t, q"]


def test_the_manual_gets_the_worst_of_the_tests_from_which_users_conclude():
    def study(_rng, planted):
        return {"t": pd.DataFrame({"p": [0.0], "p_fwe": [0.0 if planted else 1.0], "p_any": [1.0]})}

    checks = [Check("t"), Check("t", "p_fwe", ()), Check("t", "p_any", ())]
    verdict = Runner().verdict([Scenario("Some", study, checks, 100), Scenario("None", study, checks[:1], 5)])
    assert verdict.digest.splitlines()[2:] == ["| Some | 100 | 0.0 | 5.2 | 0–100 |"]
    assert "Of 4 rates with the default options or a remedy, 2 hold, 0 are" in manual.summary(verdict.rows)


def _concludes(part):
    return any(check.concludes for scenario in getattr(part, "SCENARIOS", ()) for check in scenario.checks)


@pytest.mark.parametrize("name", [name for name, part in PARTS.items() if _concludes(part)])
def test_each_part_has_its_own_place_in_the_manual(name):
    page = manual.PAGE.read_text()
    before, after = manual.with_section(page, name, "<new>").split("<new>")
    assert page.startswith(before)
    assert page.endswith(after)
    assert "|" in page[len(before) : -len(after)]
    assert (before + after).count("<!--") == page.count("<!--")
