import re

import pandas as pd
import pytest

from drccmdp_gym import load_study, run_study
from drccmdp_gym.reports import study as report
from drccmdp_gym.reports.findings import too_few_seeds
from tests.drccmdp_gym.experiments.test_study import SMALLEST


@pytest.mark.slow
def test_a_failure_is_recorded_and_users_text_stays_text(cli, tmp_path):
    name = r"=1+1|<b>$\x_"
    (tmp_path / "mine.py").write_text("def fail(*_): raise RuntimeError('<script>boom')")
    text = SMALLEST.replace('"known-moments"', f"'{name}', '@kl'")
    text += f"[options.'{name}']\nmethod = 'mine.py:fail'\n"
    text += "[options.'@kl']\nmethod = 'kl'\n[tests.'$\\x$']\nshift = 1"
    (tmp_path / "s.toml").write_text(text)
    status, _, err = cli("study", tmp_path / "s.toml", "--out", tmp_path)
    assert status == 1
    assert "4 cells failed" in err
    results = load_study(tmp_path).results
    assert results.groupby("method").status.first().to_dict() == {
        "gaussian": "optimal",
        "@kl": "optimal",
        name: "failed",
    }
    assert "\n'=1+1" in (tmp_path / "results.csv").read_text()
    assert not re.search("<b>|<script>", (tmp_path / "report.html").read_text("utf-8"))
    assert r"=1+1\|&lt;b&gt;\$\\x\_" in (tmp_path / "summary.md").read_text()
    assert r"\$\textbackslash{}x\_" in (tmp_path / "summary.tex").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_one_seed_has_no_interval_and_says_so_wherever_it_is_shown(tmp_path, monkeypatch):
    titles = []
    monkeypatch.setattr(report, "encode", lambda x, _: titles.append(x.get_suptitle()) or b"")
    study = {"env": "MachineReplacement-v0", "methods": ["kl"], "seeds": 1, "n_draws": 99}
    row = run_study(study, tmp_path).summary.iloc[0]
    assert row[["promise_mean_low", "promise_iqm_high"]].isna().all()
    texts = [
        (tmp_path / x).read_text("utf-8") for x in ("summary.md", "summary.tex", "report.html")
    ]
    assert f"| 1/1 [0.03, 1.00] | {row.promise_mean:#.4g} |" in texts[0]
    assert "distribution.** Too few seeds" in texts[0]
    assert len(titles) == 8
    for text in texts + titles:
        assert "Too few seeds for a verdict" in " ".join(text.split())


def test_seeds_that_failed_do_not_count_towards_a_verdict():
    statuses = ["optimal"] * 13 + ["failed"] * 7
    rows = pd.DataFrame({"method": ["a"] * 10 + ["b"] * 10, "status": statuses})
    rows = rows.assign(setting="", n_samples=None, epsilon=0.1, test="nominal")
    assert too_few_seeds(rows) == [
        "Too few seeds for a verdict, which needs 10: only 3 seeds, for b."
    ]
    assert too_few_seeds(rows[:10]) == []
