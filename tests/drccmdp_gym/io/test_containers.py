"""Every table reads the same from every container."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import read_features, read_log, read_mdp, read_samples
from drccmdp_gym.io import text
from tests.example_data import DATA
from tests.instances import one_state

PUMP, VAN = read_mdp(DATA / "pump.csv", 0.9)[0], read_mdp(DATA / "van.csv", 0.9)[0]


def contents(mdp, mean=()):
    return [*mdp.state_labels, *mdp.action_labels, *mdp.transitions.toarray().flat, *mean]


#: For each kind of table: its file, and a reader that gives plain lists.
READERS = {
    "mdp": ("pump.csv", lambda x, **k: contents(*read_mdp(x, 0.9, **k))),
    "samples": ("pump_rewards.csv", lambda x, **k: read_samples(x, PUMP, **k).tolist()),
    "features": ("van_features.csv", lambda x, **k: read_features(x, VAN, **k).features.tolist()),
    "log": (
        "pump_log.csv",
        lambda x, **k: [*(y := read_log(x, **k)).rewards, *y.pairs, *y.episodes],
    ),
}


def packed(table, form, path):
    if form == "frame":
        return table
    if form == "indexed frame":
        return table.set_index(list(table.columns[:2]))
    with path.open("wb") as file:
        if form == "gzip":
            file.write(gzip.compress(table.to_csv(index=False, sep=";", decimal=",").encode()))
        elif form == "npz":
            np.savez(file, **{name: np.array(column.tolist()) for name, column in table.items()})
        elif form == "xlsx":
            with pd.ExcelWriter(file, engine="openpyxl") as book:
                pd.DataFrame({"Notes": ["made up"]}).to_excel(book, sheet_name="Read me")
                table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
                book.sheets["Data"]["A1"] = "A title, above the header"
        else:
            delimiter, padding = {
                "tabs": (",", "\t"),
                "spaces": ("\t", " "),
                "stops": ("\t", "\t"),
            }[form]
            rng = np.random.default_rng(0)
            for line in table.to_csv(index=False).splitlines():
                cells = [cell + padding * rng.integers(3) for cell in line.split(",")]
                file.write(f"{delimiter.join(cells)}\n".encode())
    return path


@pytest.mark.parametrize(
    "form", ["frame", "indexed frame", "gzip", "npz", "xlsx", "tabs", "spaces", "stops"]
)
@pytest.mark.parametrize("kind", READERS)
def test_every_container_reads_as_the_plain_file(tmp_path, kind, form):
    name, read = READERS[kind]
    assert read(packed(pd.read_csv(DATA / name), form, tmp_path / "table")) == read(DATA / name)


@pytest.mark.parametrize(
    "header",
    [
        "state,action,next_state,probability,reward",
        "From State,ACTION,To State,prob,Reward",
        "s,a,s_next,p,r",
        "current-state,action id,nextState,Transition Probability,rewards",
    ],
)
def test_plain_column_names(header):
    table = pd.read_csv(DATA / "pump.csv").set_axis(header.split(","), axis=1)
    assert READERS["mdp"][1](table) == READERS["mdp"][1](DATA / "pump.csv")


def test_a_released_header_wins_over_a_plainer_one():
    table = pd.read_csv(DATA / "pump.csv").assign(state="x", p=7, done="later")
    with pytest.warns(UserWarning, match="the column done is not read|state, p are not read"):
        assert READERS["mdp"][1](table) == READERS["mdp"][1](DATA / "pump.csv")


@pytest.mark.parametrize(
    ("member", "content"),
    [
        ("P.npy", b"no array"),
        ("P.npy", b"\x93NUMPY\x01\x00\x04\x00{((\n"),
        ("xl/workbook.xml", b"<unclosed"),
    ],
)
def test_a_damaged_archive_is_refused(tmp_path, member, content):
    with zipfile.ZipFile(path := tmp_path / "archive", "w") as archive:
        archive.writestr(member, content)
    with pytest.raises(ValueError, match=r"not a whole NumPy array|cannot be read as a workbook"):
        read_mdp(path, 0.9)


def test_known_rewards_among_an_array_of_features(tmp_path):
    features = np.arange(4.0).reshape(1, 2, 2)
    np.savez(tmp_path / "f.npz", features=features, feature_labels=["known_reward", "fuel"])
    mdp = read_features(tmp_path / "f.npz", one_state(2), [10, 20])
    assert (mdp.known_rewards.tolist(), mdp.features.tolist()) == ([10, 22], [[1], [3]])


def test_a_workbook_with_several_sheets(tmp_path, cli):
    path, read = tmp_path / "book.xlsx", READERS["mdp"][1]
    with pd.ExcelWriter(path) as book:
        for name in ("pump", "van", "pump_rewards"):
            pd.read_csv(DATA / f"{name}.csv").to_excel(book, sheet_name=name, index=False)
        book.sheets["van"]["E3"] = "#DIV/0!"
    with pytest.raises(ValueError, match=r"could be meant: pump, van\. Say which"):
        read(path)
    assert read(path, sheet="pump", decimal=",") == read(DATA / "pump.csv")
    with pytest.raises(ValueError, match="sheet 'van', row 3: reward is '#DIV/0!'"):
        read(path, sheet="van")
    with pytest.raises(ValueError, match="did you mean 'pump'"):
        read(path, sheet="pumps")
    assert cli("plan", "--mdp", f"{path}#pump", "--samples", path, "--discount", 0.9)[0] == 0


@pytest.mark.parametrize("form", ["gzip", "zip"])
def test_the_limit_is_on_what_is_unpacked(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text, "MAX_BYTES", 100_000)
    content, buffer = b"0" * 200_000, io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", content)
    (path := tmp_path / "x").write_bytes(
        gzip.compress(content) if form == "gzip" else buffer.getvalue()
    )
    with pytest.raises(ValueError, match="unpacked bytes is over the limit"):
        read_mdp(path, 0.9)


def test_a_dataframes_faults_name_their_row():
    table = pd.read_csv(DATA / "pump_rewards.csv")
    with pytest.raises(ValueError, match="the row 'mean' is not a draw"):
        read_samples(pd.concat([table, table.mean().to_frame("mean").T]), PUMP)
    table.iloc[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"row 4 \(counting from 0\).*state good, action service"):
        read_samples(table, PUMP)


def test_the_start(cli, tmp_path):
    (path := tmp_path / "start.csv").write_text("State;Weight\nbroken;3\ngood;1\n")
    for initial, wanted in (("worn", [0, 1, 0]), (path, [0.25, 0, 0.75]), ({"good": 2}, [1, 0, 0])):
        assert read_mdp(DATA / "pump.csv", 0.9, initial=initial)[0].initial.tolist() == wanted
    (path := tmp_path / "m.csv").write_text("state,action,to,p,reward\n1,1,1,1,5\n2,1,2,1,7\n")
    arguments = "plan", "--mdp", path, "--discount", 0.9, "--json", "--initial"
    assert [json.loads(cli(*arguments, state)[1])["value"] for state in (1, 2)] == [5, 7]
    assert "neither a file nor a state" in cli(*arguments, 0)[2]
