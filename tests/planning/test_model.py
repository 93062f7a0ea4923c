import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from planners import MDP, FactorCovariance, Gaussian, KnownMoments, certify, plan
from tests.instances import one_state, random_mdp, random_moments, random_policy, sparse_mdp
from tests.oracles import occupancies

STAY_OR_SWAP = np.array([[[1.0, 0], [0, 1]], [[0, 1], [1, 0]]])
FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]


@pytest.mark.parametrize(
    "transitions",
    [
        STAY_OR_SWAP,
        STAY_OR_SWAP.tolist(),
        STAY_OR_SWAP.astype(np.float32),
        sparse.coo_array(STAY_OR_SWAP),
    ]
    + [sparse.csr_matrix(STAY_OR_SWAP.reshape(4, 2)).asformat(name) for name in FORMATS],
)
def test_every_input_form_gives_the_closed_form(transitions):
    # Always swapping from state 0 visits it at even times: 1 / (1 + γ) of the weight.
    occupancy = MDP(transitions, 0.5, initial=0).occupancy([[0, 1], [0, 1]])
    np.testing.assert_allclose(occupancy, [[0, 2 / 3], [0, 1 / 3]])


@pytest.mark.parametrize("convert", [np.array, lambda blocks: list(map(sparse.csr_matrix, blocks))])
def test_mdptoolbox_layout(convert):
    transitions = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
    mdp = MDP.from_mdptoolbox(convert(transitions.transpose(1, 0, 2)), 0.9)
    np.testing.assert_allclose(mdp.transitions.toarray(), transitions.reshape(6, 3))


@given(st.integers(0, 10**6))
def test_occupancy_matches_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    mdp = random_mdp(rng, 4, 3, awkward=True)
    policy = random_policy(rng, mdp)
    expected = occupancies(mdp, policy[None])[0]
    np.testing.assert_allclose(mdp.occupancy(policy).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("n_successors", [1, 5], ids=["factorised", "swept"])
@pytest.mark.parametrize("discount", [0.0, 0.9, 0.999])
def test_large_chains_match_dense_algebra(n_successors, discount):
    rng = np.random.default_rng(1)
    mdp = sparse_mdp(rng, 300, 1, discount, n_successors)
    policy = np.ones((300, 1))
    expected = occupancies(mdp, policy[None])[0]
    np.testing.assert_allclose(mdp.occupancy(policy).ravel(), expected, atol=1e-11)


def test_rounded_rows_are_renormalised_without_touching_the_input():
    rounded = sparse.csr_array(np.full((3, 3), 0.333))
    np.testing.assert_allclose(MDP(rounded, 0.9).transitions.toarray(), 1 / 3)
    assert rounded[0, 0] == 0.333


def with_row(row):
    transitions = STAY_OR_SWAP.copy()
    transitions[1, 0] = row
    return transitions


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((with_row([0.5, 0.4]), 0.9), "state 1, action 0 sum to 0.9"),
        ((with_row([0, 0]), 0.9), "state 1, action 0 sum to 0"),
        ((with_row([np.nan, 1]), 0.9), "state 1, action 0 contain nan"),
        ((with_row([-0.5, 1.5]), 0.9), "negative"),
        ((np.ones((2, 3, 3)) / 3, 0.9), "from_mdptoolbox"),
        (([[[1], [1, 0]]], 0.9), "rectangular"),
        ((STAY_OR_SWAP, 1.0), "discount"),
        ((STAY_OR_SWAP, np.nan), "discount"),
        ((STAY_OR_SWAP, 0.9, [0.5, 0.6]), "initial sum to 1.1"),
        ((STAY_OR_SWAP, 0.9, 2), "initial state"),
        ((STAY_OR_SWAP, 0.9, None, [[1, 1], [0, 0]]), "state 1 has no available action"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MDP(*arguments)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([[1, 0]], "shape"),
        ([[1, 0], [0.5, 0.2]], "state 1 sum to 0.7"),
        ([[1, 0], [-1, 2]], "negative"),
        ([[1, 0], [0, 1]], "state 1, action 1, which is unavailable"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        MDP(STAY_OR_SWAP, 0.9, available=[[1, 1], [1, 0]]).occupancy(policy)


@pytest.mark.parametrize("diagonal", [0.0, 0.5], ids=["singular", "definite"])
def test_covariance_forms_agree(diagonal):
    rng = np.random.default_rng(2)
    factors, weights = rng.normal(size=(6, 2)), rng.dirichlet(np.ones(6))
    factors[3] = 0
    matrix = factors @ factors.T + diagonal * np.eye(6)
    expected = -3 * np.sqrt(weights @ matrix @ weights)
    for covariance in (
        matrix,
        matrix.tolist(),
        matrix.astype(np.float32),
        sparse.coo_matrix(matrix),
        FactorCovariance(factors, diagonal),
        FactorCovariance(sparse.csc_array(factors), np.full(6, diagonal)),
    ):
        ambiguity = KnownMoments(np.zeros(6), covariance)
        assert certify(one_state(6), [weights], ambiguity) == pytest.approx(expected, rel=1e-5)
        np.testing.assert_allclose(ambiguity.covariance @ weights, matrix @ weights, atol=1e-5)


def test_a_sparse_covariance_stays_sparse():
    size = 50_000
    banded = sparse.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(size, size))
    assert Gaussian(np.zeros(size), banded).covariance.factors.nnz < 4 * size


def test_a_rounding_eigenvalue_counts_as_zero():
    covariance = np.ones((2, 2)) - 1e-16 * np.eye(2)
    for method in ("auto", "reference"):
        result = plan(one_state(2), KnownMoments([1, 2], covariance), method=method)
        assert result.value == pytest.approx(2 - 3)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[0, 1], [1, 0]], "not positive semidefinite"),
        ([[1e-12, 2e-12], [2e-12, 1e-12]], "not positive semidefinite"),
        (sparse.csr_array([[1, 2], [2, 1]]), "not positive semidefinite"),
        ([1, -1], "negative variance"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.eye(3), r"shape \(2, 2\)"),
        (FactorCovariance(np.ones((3, 1))), "3 pairs"),
    ],
)
def test_bad_covariances_are_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        plan(one_state(2), Gaussian([0, 0], covariance))


def test_a_transposed_reward_table_is_caught():
    rng = np.random.default_rng(0)
    mean, covariance = random_moments(rng, 6)
    with pytest.raises(ValueError, match=r"shape \(2, 3\), but the MDP needs \(3, 2\)"):
        plan(random_mdp(rng, 3, 2), Gaussian(mean.reshape(2, 3), covariance))


def test_a_sparse_singular_covariance_keeps_its_riskless_mixture():
    hedge = sparse.csr_array([[1e6, -1e6], [-1e6, 1e6]])
    assert plan(one_state(2), KnownMoments([1, 1], hedge), 0.01).upper_bound >= 1 - 1e-8
