"""What the name of a column means."""

import re

from ipi_petsc.errors import FormatError

# Compared without case, spaces, punctuation or a unit in brackets.
_NAMES = {
    "state": ("state", "idstatefrom", "statefrom", "fromstate", "from", "source", "currentstate", "s"),
    "action": ("action", "idaction", "a"),
    "next_state": ("nextstate", "idstateto", "stateto", "tostate", "to", "target", "next", "snext", "statenext"),
    "probability": ("probability", "prob", "p"),
    "cost": ("cost", "costs"),
    "reward": ("reward", "rewards"),
    "outcome": ("idoutcome",),
    "terminated": ("terminated",),
    "discount": ("discount", "discountfactor"),
    "available": ("available",),
}
# These yield to the names above, since a table may use them for something else.
_WEAKER_NAMES = {
    "state": ("startstate", "obs"),
    "action": ("act", "decision", "choice"),
    "next_state": ("sp", "sprime", "s2", "ns", "endstate", "newstate", "nextobs"),
    "probability": ("pr", "probs", "transitionprobability"),
    "cost": ("c",),
    "reward": ("r",),
    "terminated": ("done", "dones", "isdone", "terminal", "terminals", "isterminal", "isterminated", "ended"),
    "discount": ("gamma", "beta"),
    "available": ("feasible", "allowed"),
    "value": ("value",),  # a cost or a reward, as the caller says
}
_ROLES, _WEAKER_ROLES = (
    {name: role for role, names in table.items() for name in names} for table in (_NAMES, _WEAKER_NAMES)
)
PAYOFF_ROLES = ("cost", "reward", "value")
NUMBER_ROLES = ("probability", "discount", *PAYOFF_ROLES)
FLAG_ROLES = ("terminated", "available")


def _plain(name: str) -> str:
    name = re.sub(r"\(.*\)|\[.*\]", "", name.lower().replace("γ", "gamma"))
    return re.sub(r"[\W_]", "", re.sub("['’′]", "next", name))


def roles_of(names: list[str], weak_payoffs: tuple[str, ...] = PAYOFF_ROLES) -> list[str | None]:
    """``weak_payoffs`` are the roles among ``PAYOFF_ROLES`` that a weaker name may have."""
    roles = [_ROLES.get(_plain(name)) for name in names]
    weaker = [_WEAKER_ROLES.get(_plain(name)) for name in names]
    taken = set(roles) | set(PAYOFF_ROLES).difference(() if {"cost", "reward"} & set(roles) else weak_payoffs)
    if {"cost", "reward"} & set(weaker):
        taken.add("value")
    roles = [role or (None if weak in taken else weak) for role, weak in zip(roles, weaker, strict=True)]
    if "probability" in roles or "next_state" not in roles:
        return roles
    return ["probability" if is_rate(name) else role for name, role in zip(names, roles, strict=True)]


def is_rate(name: str) -> bool:
    """Such a column stands in for the probabilities if there are none, and the model is then in continuous time."""
    return _plain(name) in ("rate", "intensity")


def columns_of(names: list[str], roles: list[str | None], place: str) -> dict[str, int]:
    for role in set(roles) - {None}:
        if len(same := [name for name, other in zip(names, roles, strict=True) if other == role]) > 1:
            raise FormatError(f"{place}: the columns {' and '.join(map(repr, same))} both mean {role}")
    if "cost" in roles and "reward" in roles:
        raise FormatError(f"{place}: there is both a cost and a reward column; keep one")
    return {role: index for index, role in enumerate(roles) if role}
