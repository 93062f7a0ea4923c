"""Plans on disk: versioned JSON, with no pickle."""

import math
import sys
from dataclasses import asdict
from typing import Any

import numpy as np

from drccmdp_gym.io.documents import read_document, write_document
from drccmdp_gym.io.text import FilePath
from planners import MDP, ConstraintResult, Criterion, Plan
from planners.validation import checks
from planners.validation.layouts import TERMINAL
from planners.validation.matching import counts_from_zero
from planners.validation.policies import Axes

_FORMAT, _VERSION = "drccmdp-plan", 3
_STATUSES = ("optimal", "feasible", "estimated")
# Only plans from a log have these keys, and older ones lack them.
_LOG_FIGURES = ("estimated_value", "logger_value", "lowest_reward")


def plan_fields(plan: Plan, mdp: MDP | None, settings: dict[str, Any] | None) -> dict[str, Any]:
    """The plan as JSON's types, under the keys of its file."""
    n_states, n_actions = plan.occupancy.shape
    states, actions = plan.labels or (range(n_states), range(n_actions))
    if mdp is not None:
        if plan.method == "log" and plan.policy.ndim == 3:  # A log's frame has no horizon.
            mdp = mdp.replaced(horizon=len(plan.policy))
        mdp.checked_policy(plan)
        aligned = np.asarray(mdp.aligned(plan))
        if not np.array_equal(aligned, plan.policy):
            raise ValueError(
                "the MDP lists the plan's states or actions in another order; leave it out"
            )
        states, actions = tuple(mdp.state_labels[:n_states]), tuple(mdp.action_labels)
    features = {}
    if mdp is not None and mdp.features is not None:
        occupancy = np.pad(plan.occupancy.ravel(), (0, mdp.n_pairs - plan.occupancy.size))
        psi = mdp.feature_map.feature_expectations(occupancy)
        features = {"features": list(mdp.feature_labels), "feature_expectations": psi.tolist()}
    figures = {}
    if plan.estimated_value is not None:
        figures = {key: getattr(plan, key) for key in _LOG_FIGURES}
    return {
        "value": plan.value,
        "upper_bound": plan.upper_bound if math.isfinite(plan.upper_bound) else None,
        "status": plan.status,
        "method": plan.method,
        "seconds": plan.seconds,
        "epsilon": plan.epsilon,
        "criterion": None if plan.criterion is None else asdict(plan.criterion),
        "constraints": [_constraint_fields(constraint) for constraint in plan.constraints],
        "notes": list(plan.notes),
        "settings": settings or {},
        "states": list(states),
        "actions": list(actions),
        "has_labels": plan.labels is not None or (mdp is not None and mdp.named_axes is not None),
        "policy": plan.policy.tolist(),
        "occupancy": plan.occupancy.tolist(),
        **features,
        **figures,
    }


def save_plan(
    plan: Plan, path: FilePath, *, mdp: MDP | None = None, settings: dict[str, Any] | None = None
) -> None:
    """Write a plan as JSON, atomically.

    Args:
        plan: What to save.
        path: The file.
        mdp: Its model, whose ids are written beside the policy.
        settings: Anything that JSON can hold, for the record.

    Raises:
        ValueError: If the plan does not fit ``mdp``, or lists its labels in another order.
        OSError: If the file cannot be written. An older file is then left as it was.

    Example:
        >>> result = plan(MDP(np.ones((1, 2, 1)), 0.9), Expectation([3, 5]))
        >>> save_plan(result, "plan.json")
    """
    if not isinstance(plan, Plan):
        raise ValueError(f"save_plan takes the plan first and then the path, got {plan!r}")
    write_document(path, _FORMAT, _version(plan), plan_fields(plan, mdp, settings))


def _version(plan: Plan) -> int:
    """The oldest version that holds the plan, so that as many releases as possible open it."""
    criterion = plan.criterion
    if plan.constraints or (criterion and (criterion.horizon or not criterion.normalize)):
        return 3
    return 2 if plan.status == "estimated" or math.isinf(plan.upper_bound) else 1


def load_plan(path: FilePath) -> Plan:
    """The plan that ``save_plan`` or ``drccmdp plan --out`` wrote, bit for bit.

    Args:
        path: The file.

    Returns:
        The ``Plan``. Its value is the stored one; ``certify`` recomputes it.

    Raises:
        ValueError: If the file is no plan, is damaged, or has a newer format version.

    Example:
        >>> result = plan(MDP(np.ones((1, 2, 1)), 0.9), Expectation([3, 5]))
        >>> save_plan(result, "plan.json")
        >>> load_plan("plan.json").value
        5.0
    """
    document = read_document(path, _FORMAT, _VERSION)
    try:
        policy = checks.finite_array("policy", document["policy"])
        checks.policy_table(policy)
        occupancy = checks.finite_array("occupancy", document["occupancy"])
        if occupancy.shape != policy.shape[-2:]:
            raise ValueError(f"occupancy is {occupancy.shape} but policy is {policy.shape}")
        criterion = _criterion(document)
        if policy.shape[:-2] != ((criterion.horizon,) if criterion and criterion.horizon else ()):
            raise ValueError(f"policy is {policy.shape}, which does not fit its horizon")
        version, bound = document["version"], document["upper_bound"]
        if not isinstance(notes := document.get("notes", []), list):
            raise ValueError("notes must be a list")
        return Plan(
            policy,
            occupancy,
            checks.number("value", document["value"]),
            math.inf if version > 1 and bound is None else checks.number("upper_bound", bound),
            checks.choice(
                "status", document["status"], _STATUSES if version > 1 else _STATUSES[:2]
            ),
            str(document["method"]),
            checks.number("seconds", document["seconds"]),
            _epsilon(document),
            tuple(map(str, notes)),
            _labels(document, occupancy.shape),
            criterion=criterion,
            constraints=_constraints(document),
            **{key: _optional_number(document, key) for key in _LOG_FIGURES},
        )
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the field {error} is missing") from None
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _criterion(document: dict[str, Any]) -> Criterion | None:
    """Which return the values are. Files before version 3 need not say."""
    if document["version"] < 3 and document.get("criterion") is None:
        return None
    if not isinstance(fields := document["criterion"], dict):
        raise ValueError("criterion must hold a discount, a horizon and normalize")
    return Criterion(fields["discount"], fields["horizon"], fields["normalize"])


def _constraint_fields(constraint: ConstraintResult) -> dict[str, Any]:
    """JSON has no infinity, so the largest float stands for a limit that is no limit."""
    limit = min(max(constraint.limit, -sys.float_info.max), sys.float_info.max)
    return asdict(constraint) | {"limit": limit}


def _limit(value: object) -> float:
    limit = checks.number("limit", value)
    return math.copysign(math.inf, limit) if abs(limit) == sys.float_info.max else limit


def _constraints(document: dict[str, Any]) -> tuple[ConstraintResult, ...]:
    listed = document["constraints"] if document["version"] >= 3 else []
    if not isinstance(listed, list) or not all(isinstance(fields, dict) for fields in listed):
        raise ValueError("constraints must be a list of objects")
    return tuple(
        ConstraintResult(
            str(fields["name"]),
            checks.choice("side", fields["side"], ("at_most", "at_least")),
            _limit(fields["limit"]),
            checks.number("level", fields["level"]),
            checks.number("shadow_price", fields["shadow_price"]),
            None if fields["epsilon"] is None else checks.risk_level(fields["epsilon"]),
        )
        for fields in listed
    )


def _optional_number(document: dict[str, Any], key: str) -> float | None:
    return None if document.get(key) is None else checks.number(key, document[key])


def _labels(document: dict[str, Any], shape: tuple[int, ...]) -> Axes | None:
    """The plan's labels. Older files do not say whether 0, 1, 2, … are labels or only fill in."""
    states, actions = (
        tuple(map(_as_tuples, document.get(key) or ())) for key in ("states", "actions")
    )
    if (len(states), len(actions)) != shape:
        return None
    numbered = states[:-1] if states[-1] == TERMINAL else states
    is_default = counts_from_zero(numbered) and counts_from_zero(actions)
    return (states, actions) if document.get("has_labels", not is_default) else None


def _as_tuples(label: Any) -> Any:
    """A label such as a grid's (row, column), which JSON stores as a list."""
    return tuple(map(_as_tuples, label)) if isinstance(label, list) else label


def _epsilon(document: dict[str, Any]) -> float | None:
    """The plan's ε. The first release wrote it only among the settings, which hold anything."""
    if "epsilon" in document:
        return None if document["epsilon"] is None else checks.risk_level(document["epsilon"])
    settings = document.get("settings")
    noted = settings.get("epsilon") if isinstance(settings, dict) else None
    return noted if isinstance(noted, float) and 0 < noted < 1 else None
