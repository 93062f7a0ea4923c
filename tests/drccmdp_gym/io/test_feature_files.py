"""Files of features and their prices, through the command."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drccmdp_gym as dg
from planners import MDP, KnownMoments, plan

DATA = Path(__file__).parents[3] / "examples" / "data"


def van(cli, *arguments, features=DATA / "van_features.csv", prices=DATA / "van_prices.csv"):
    files = ["--mdp", DATA / "van.csv", "--features", features, "--samples", prices]
    return cli("plan", *files, "--discount", 0.95, *arguments)


def test_planning_from_files_speaks_of_the_features(cli, tmp_path):
    status, out, _ = van(cli, "--out", tmp_path / "plan.json")
    saved = json.loads((tmp_path / "plan.json").read_text())
    prices = pd.read_csv(DATA / "van_prices.csv")[["diesel", "electricity"]].to_numpy()
    mdp, known = dg.read_mdp(DATA / "van.csv", 0.95)
    features = np.array([[0, 0], [-14, 0], [0, 0], [0, 0], [-14, 0], [0, -160]])
    by_hand = MDP(
        mdp.transitions, 0.95, None, mdp.available, features=features, known_rewards=known
    )
    result = plan(by_hand, KnownMoments.from_samples(prices))
    assert (status, saved["value"]) == (0, pytest.approx(result.value))
    assert saved["features"] == ["diesel", "electricity"]
    assert saved["feature_expectations"] == pytest.approx(by_hand.feature_expectations(result))
    assert f"{saved['feature_expectations'][1]:.6g}" in out.split("electricity")[1]
    assert dg.load_plan(tmp_path / "plan.json").value == saved["value"]
    assert (
        "needs --samples"
        in cli("plan", "--mdp", DATA / "van.csv", "--features", "x", "--discount", 0.9)[2]
    )


def test_feature_files_as_people_save_them(cli, tmp_path):
    table = pd.read_csv(DATA / "van_features.csv").iloc[::-1, ::-1].rename(columns=str.title)
    (path := tmp_path / "f.csv").write_text("Usage\n\n" + table.to_csv(sep=";"), "utf-16")
    found, plain = (json.loads(van(cli, "--json", **x)[1]) for x in ({"features": path}, {}))
    assert (found["value"], found["features"]) == (
        pytest.approx(plain["value"]),
        ["Electricity", "Diesel"],
    )


@pytest.mark.parametrize(
    "remarks",
    [["town, mostly", None, "2 stops", "n/a"], [None] * 4, pd.date_range("2024", None, 4)],
)
def test_a_column_with_no_numbers_is_left_out_by_name(remarks, tmp_path):
    mdp, known = dg.read_mdp(DATA / "van.csv", 0.95)
    table = pd.read_csv(DATA / "van_features.csv")
    plain = dg.read_features(table, mdp, known)
    table.insert(3, "remarks", remarks)
    table.to_csv(tmp_path / "f.csv", index=False)
    for source in (table, tmp_path / "f.csv"):
        with pytest.warns(UserWarning, match="the column remarks is not read. It holds no numbers"):
            found = dg.read_features(source, mdp, known)
        assert found.feature_labels == ("diesel", "electricity")
        np.testing.assert_array_equal(found.features, plain.features)


@pytest.mark.parametrize(
    ("which", "edit", "message"),
    [
        (
            "features",
            lambda text: text.replace("flat,diesel,-14,0\n", ""),
            "no row for state flat, action diesel",
        ),
        (
            "features",
            lambda text: text + "flat,charge,1,1\n",
            "line 6: state flat, action charge has a row",
        ),
        ("features", lambda text: text.replace("-160", ""), "line 4: electricity is empty"),
        ("features", lambda text: text.replace("-160", "lots"), "electricity is 'lots'"),
        ("features", lambda text: re.sub(r"(\d)\n", r"\1 kWh\n", text), "electricity is '0 kWh'"),
        ("features", lambda text: text.replace("flat,", "empty,"), "no state empty"),
        ("features", lambda text: text.replace("electricity", "Diesel"), "appears twice"),
        ("features", lambda text: text.replace("action", "move"), "no column action"),
        (
            "prices",
            lambda text: text.replace("diesel", "petrol"),
            "no column diesel for feature diesel",
        ),
        ("prices", lambda text: text.replace("electricity,diesel", "a,b"), "no column diesel"),
    ],
)
def test_broken_files_get_their_cause(cli, tmp_path, which, edit, message):
    (path := tmp_path / "edited.csv").write_text(edit((DATA / f"van_{which}.csv").read_text()))
    assert message in van(cli, **{which: path})[2]
