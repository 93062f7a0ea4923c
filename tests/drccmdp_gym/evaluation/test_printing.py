"""Results print as summaries."""

from drccmdp_gym import RandomCosts, certify_agent, evaluate
from planners import KnownMoments, plan


def test_results_print_as_summaries(machine):
    rewards = machine.unwrapped.rewards
    result = plan(machine.unwrapped.mdp, KnownMoments(rewards.mean, rewards.covariance))
    assert str(result).startswith("Plan: promises 16.4173 with probability 90%\n  optimal")
    assert "verdict at 90%: held" in str(evaluate(result, machine, n_draws=500))
    assert "nan" not in str(evaluate(result.policy, machine, n_draws=500))


def test_results_can_be_written_to_a_file_on_windows(machine):
    rewards = machine.unwrapped.rewards
    env = RandomCosts(machine, mean=[[0, 1]] * 10, covariance=0)
    found = evaluate([0] * 10, env, 17, budget=1, n_draws=20, method="exact")
    promise = certify_agent(lambda _: 0, env, KnownMoments(rewards.mean, rewards.covariance))
    for text in map(repr, (found, promise)):
        assert text.encode("cp1252").decode("cp1252") == text
    assert "times the sum of the costs, discounted by 0.85" in repr(found)
