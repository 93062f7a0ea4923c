"""A label is a label whatever its type: shuffled data gives what the plain arrays give."""

import numpy as np
import pandas as pd
import pytest

from planners import (
    MDP,
    Expectation,
    FactorCovariance,
    Gaussian,
    KnownMoments,
    SampleCVaR,
    calibrate,
    certify,
    plan,
)
from planners.ambiguity.registry import NAMED_SETS
from planners.validation.matching import LabelIndex, letters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: Three labels for an axis. Each list is out of order, so a position is never its label.
KINDS = {
    "from 0": [2, 0, 1],
    "from 1": [3, 1, 2],
    "years": [2030, 2010, 2020],
    "signed": [1, -1, 0],
    "digits": ["3", "1", "2"],
    "fractions": [1.5, 0.15, 15.0],
    "mixed": ["idle", 1, 0],
    "names": ["c", "a", "b"],
}
RNG = np.random.default_rng(0)
SAMPLES = RNG.gamma([3, 30, 16], [2, 0.1, 0.25], (40, 3))
MOVES, PAID = RNG.dirichlet(np.ones(3), (3, 2)), RNG.normal(size=(3, 2))
POLICY = RNG.dirichlet(np.ones(2), 3)


@pytest.fixture(params=KINDS)
def labels(request):
    return KINDS[request.param]


@pytest.fixture(params=["features", "actions", "states"])
def models(request, labels):
    """An MDP whose three uncertain entries have the labels, and the same MDP without them."""
    if request.param == "features":
        frame = pd.DataFrame(np.eye(3), columns=labels)
        return [MDP(np.ones((1, 3, 1)), 0.9, features=each) for each in (frame, np.eye(3))]
    if request.param == "actions":
        return [MDP(np.ones((1, 3, 1)), 0.9, action_labels=each) for each in (labels, None)]
    return [MDP(MOVES[:, :1], 0.9, state_labels=each) for each in (labels, None)]


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 1, 0]])
def test_moments_and_samples_follow_their_labels(models, labels, order):
    mdp, plain = models
    table = pd.DataFrame(SAMPLES, columns=labels).iloc[:, order]
    factors = pd.DataFrame(SAMPLES[:2].T, labels).iloc[::-1]
    for labelled, unlabelled in [
        (Expectation(table.mean()), Expectation(SAMPLES.mean(axis=0))),
        (SampleCVaR(table), SampleCVaR(SAMPLES)),
        (
            SampleCVaR([table.iloc[0], table.iloc[1, ::-1]]),
            SampleCVaR(SAMPLES[:2]),
        ),
        (
            Gaussian(table.mean(), table.cov().iloc[::-1, [1, 0, 2]]),
            Gaussian(SAMPLES.mean(axis=0), np.cov(SAMPLES.T)),
        ),
        (
            Gaussian(table.mean(), FactorCovariance(factors, table.var())),
            Gaussian(SAMPLES.mean(axis=0), FactorCovariance(SAMPLES[:2].T, SAMPLES.var(0, ddof=1))),
        ),
    ]:
        found, wanted = plan(mdp, labelled), plan(plain, unlabelled)
        assert certify(plain, found.policy, unlabelled) == pytest.approx(wanted.value, abs=1e-5)
        assert found.value == pytest.approx(wanted.value, abs=1e-5)


@pytest.mark.parametrize("name", NAMED_SETS)
def test_every_set_follows_integer_labels(name):
    frame = pd.DataFrame(np.eye(3), columns=[3, 1, 2])
    mdp, plain = (MDP(np.ones((1, 3, 1)), 0.9, features=each) for each in (frame, np.eye(3)))
    table = pd.DataFrame(SAMPLES, columns=frame.columns).sort_index(axis=1)
    found = plan(mdp, NAMED_SETS[name].from_samples(table), 0.3)
    wanted = plan(plain, NAMED_SETS[name].from_samples(SAMPLES), 0.3)
    np.testing.assert_allclose(found.policy, wanted.policy, atol=1e-3)


def test_calibration_follows_integer_labels():
    frame = pd.DataFrame(np.eye(3), columns=[3, 1, 2])
    mdp, plain = (MDP(np.ones((1, 3, 1)), 0.9, features=each) for each in (frame, np.eye(3)))
    found = calibrate(mdp, pd.DataFrame(SAMPLES, columns=frame.columns), epsilon=0.3)
    np.testing.assert_allclose(
        found.plan.policy, calibrate(plain, SAMPLES, epsilon=0.3).plan.policy
    )


def test_the_default_numbering_is_aligned_as_pandas_aligns_it():
    features = pd.DataFrame(np.eye(3), columns=[2, 0, 1])
    prices = pd.Series([10.0, 20, 30])
    mdp = MDP(np.ones((1, 3, 1)), 0.9, features=features)
    assert Expectation(prices).fitted(mdp).mean.tolist() == (features @ prices).tolist()
    assert Expectation(prices.to_numpy()).fitted(mdp).mean.tolist() == [10, 20, 30]
    variances = pd.Series([3.0, 1, 2], [2, 0, 1])
    assert Gaussian(prices, variances).fitted(mdp).covariance.variances.tolist() == [3, 1, 2]
    with pytest.raises(ValueError, match="Label both"):
        plan(mdp, Gaussian(prices, [1, 2, 3]))
    other = mdp.replaced(feature_labels=[3, 1, 2])
    assert Expectation(prices).fitted(other).mean.tolist() == [10, 20, 30]


def test_the_default_numbering_of_states_and_actions():
    mdp = MDP(MOVES, 0.9, pd.Series([0.5, 0.3, 0.2]), state_labels=[2, 0, 1], action_labels=[1, 0])
    assert mdp.initial.tolist() == [0.2, 0.5, 0.3]
    for table in (pd.DataFrame(PAID), pd.DataFrame(PAID).iloc[:, ::-1], pd.DataFrame(PAID).stack()):
        assert mdp.mean_rewards(table).tolist() == PAID[[2, 0, 1], ::-1].ravel().tolist()


@pytest.mark.parametrize("actions", [[1, 0], [2, 1], ["run", "fix"]])
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda table: table,
        lambda table: table.iloc[[1, 2, 0], ::-1],
        lambda table: table.T,
        lambda table: table.unstack(),
    ],
    ids=["as it is", "shuffled", "transposed", "action first"],
)
def test_tables_over_the_pairs_follow_their_labels(labels, actions, rewrite):
    def table(values):
        return rewrite(pd.DataFrame(values, labels, actions))

    available = np.array([[1, 1], [0, 1], [1, 1]])
    known = np.where([[1, 0], [0, 0], [0, 0]], -np.inf, PAID)
    options = {"state_labels": labels, "action_labels": actions}
    mdp = MDP(MOVES, 0.9, None, table(available), known_rewards=table(known), **options)
    assert mdp.available.tolist() == [[0, 1], [0, 1], [1, 1]]
    assert mdp.known_rewards.tolist() == (PAID * mdp.available).ravel().tolist()
    found = certify(MDP(MOVES, 0.9, **options), table(POLICY), Expectation(table(PAID)))
    assert found == pytest.approx(certify(MDP(MOVES, 0.9), POLICY, Expectation(PAID)))


def test_transitions_and_features_follow_their_labels(labels):
    pairs = pd.MultiIndex.from_product([labels, [7, 5]])
    moves = pd.DataFrame(MOVES.reshape(6, 3), pairs, labels).iloc[::-1, [1, 2, 0]]
    features = pd.DataFrame(MOVES.reshape(6, 3), pairs, labels).iloc[::-1, ::-1]
    options = {"state_labels": labels, "action_labels": [7, 5], "feature_labels": labels}
    mdp = MDP(moves, 0.9, features=features, **options)
    np.testing.assert_allclose(mdp.transitions.toarray(), MOVES.reshape(6, 3))
    np.testing.assert_allclose(mdp.features, MOVES.reshape(6, 3))


def test_other_packages_tables_follow_their_numbers():
    blocks = [pd.DataFrame(block).iloc[::-1, [1, 2, 0]] for block in MOVES.swapaxes(0, 1)]
    mdp = MDP.from_mdptoolbox(blocks, 0.9)
    np.testing.assert_allclose(mdp.transitions.toarray(), MOVES.reshape(6, 3))
    mean = mdp.with_move_rewards(blocks).mean_rewards(blocks)
    np.testing.assert_allclose(mean, (MOVES**2).sum(axis=2).ravel())
    _, mean = MDP.from_quantecon(pd.DataFrame(PAID).iloc[::-1, ::-1], MOVES, 0.9)
    assert mean.tolist() == PAID.ravel().tolist()


def test_a_start_is_a_label(labels):
    weights = {labels[2]: 0.25, labels[1]: 0.75}
    for initial, wanted in [
        (labels[1], [0, 1, 0]),
        (weights, [0, 0.75, 0.25]),
        (pd.Series(weights), [0, 0.75, 0.25]),
    ]:
        assert MDP(MOVES, 0.9, initial, state_labels=labels).initial.tolist() == wanted


def test_a_start_that_is_no_label_is_a_position():
    assert MDP(MOVES, 0.9, 1, state_labels=["a", "b", "c"]).initial.tolist() == [0, 1, 0]


def test_a_series_of_actions_is_all_labels_or_all_positions(labels):
    mdp = MDP(MOVES, 0.9, state_labels=labels, action_labels=[2, 1])
    assert mdp.labelled_policy(pd.Series([2, 1, 1], labels)[::-1])[:, 0].tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="one of the MDP's actions"):
        mdp.labelled_policy(pd.Series([0, 1, 1], labels))
    named = mdp.replaced(action_labels=["run", "fix"])
    assert named.labelled_policy(pd.Series([0, 1, 1], labels))[:, 0].tolist() == [1, 0, 0]


def test_a_plan_is_read_by_its_labels(labels):
    mdp = MDP(MOVES, 0.9, state_labels=labels, action_labels=[0, 1])
    order = [1, 2, 0]
    other = MDP(
        MOVES[order, ::-1][..., order],
        0.9,
        state_labels=[labels[at] for at in order],
        action_labels=[1, 0],
    )
    result = plan(mdp, KnownMoments(PAID, 1))
    assert certify(other, result, KnownMoments(PAID[order, ::-1], 1)) == pytest.approx(result.value)


def test_a_plan_with_other_labels():
    mdp, paid = MDP(MOVES, 0.9, state_labels=[1, 2, 3]), Expectation(PAID)
    result = plan(mdp, paid)
    assert certify(MDP(MOVES, 0.9), result, paid) == pytest.approx(result.value)
    with pytest.raises(ValueError, match="the plan's states have no 4"):
        certify(mdp.replaced(state_labels=[2, 3, 4]), result, paid)
    with pytest.warns(UserWarning, match="read in order"):
        certify(mdp.replaced(state_labels=["a", "b", "c"]), result, paid)


def test_a_plan_for_more_numbered_states_is_refused():
    result = plan(MDP(MOVES, 0.9, state_labels=[0, 1, 2]), Expectation(PAID))
    smaller = MDP(np.full((2, 2, 2), 0.5), 0.9, state_labels=[0, 1])
    with pytest.raises(ValueError, match="shape"):
        smaller.occupancy(result)


def test_numbers_that_are_not_the_labels():
    mdp = MDP(np.ones((1, 3, 1)), 0.9, features=np.eye(3), feature_labels=[2, 3, 4])
    with pytest.raises(ValueError, match="no column 4"):
        plan(mdp, Expectation(pd.Series([1.0, 2, 3], [1, 2, 3])))
    with pytest.warns(UserWarning, match="read as positions, with 1 as feature 10"):
        plan(mdp.replaced(feature_labels=[10, 20, 30]), Expectation(pd.Series(0.0, [1, 2, 3])))


@pytest.mark.parametrize(
    ("label", "place"),
    [
        (3.0, 0),
        ("03", 0),
        (np.int8(3), 0),
        ("-3", 1),
        (" WORN ", 2),
        ("fuelprice", 3),
        (15, -1),
        ("1,5", -1),
        ("other", -1),
    ],
)
def test_spellings(label, place):
    assert LabelIndex([3, -3, "worn", "Fuel price", "1.5"], letters).find(label) == place


def test_a_label_with_two_meanings_is_refused():
    index = LabelIndex(["Worn", "WORN"])
    assert index.find("WORN") == 1
    with pytest.raises(ValueError, match="could mean 'Worn' or 'WORN'"):
        index.find("worn")
