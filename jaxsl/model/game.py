"""Pursuit and evasion: two plants with their own states, and a capture radius."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsl.errors import InputError, suggestion
from jaxsl.model.claim import Claim
from jaxsl.model.domain import Domain
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.model.sets import Box, Region
from jaxsl.model.system import System

ROLES = ("pursuer", "evader")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Player:
    """The fields are those of `Problem`, but for `position`."""

    system: System
    safe: Region
    states: Sequence[str] = ()
    position: Sequence[str] = ()
    """The states on which capture is measured. docs/how-to/games.md says when they may be left out."""
    avoid: Sequence[Region] = ()
    periodic: Sequence[str] = ()
    disturbance: Any = 0.0
    time: str | None = None
    """By default the game's."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Game(Claim):
    """The joint state lists the pursuer's states first. `start` and `cells` are over the joint state."""

    pursuer: Player
    evader: Player
    period: float = None  # type: ignore[assignment]
    time: str = "continuous"
    plants: tuple[Plant, Plant] = dataclasses.field(init=False, repr=False)
    positions: tuple[tuple[int, int], ...] = dataclasses.field(init=False, repr=False)
    """The pairs of joint axes whose differences make up the players' distance."""

    def __post_init__(self) -> None:
        self._restore_given()
        players = (self.pursuer, self.evader)
        if not all(isinstance(player, Player) for player in players):
            raise InputError("pursuer and evader must each be a jaxsl.Player.")
        arguments: list[Any] = [vars(own) | {"period": self.period, "time": own.time or self.time} for own in players]
        plants = tuple(Plant(**{key: own[key] for key in own if key != "position"}) for own in arguments)
        if (plants[0].time, plants[0].period) != (plants[1].time, plants[1].period):
            raise InputError("Both players must be in continuous time, or both in discrete time with one period.")
        if any(plant.system.noise is not None for plant in plants):
            raise InputError("Noise is not supported in games: its risk is bounded over a fixed pattern only.")
        vars(self).update(plants=plants, time=plants[0].time)
        self._store(period=plants[0].period)
        first, second = map(self._position, players, plants, ROLES)
        if len(first) != len(second) or not first:
            raise InputError("Capture needs as many position states of the pursuer as of the evader. Set `position`.")
        vars(self)["positions"] = tuple((a, plants[0].dimension + b) for a, b in zip(first, second, strict=True))
        self._check_claim(plants)
        if self.goal.kind != "capture" or self.goal.risk is not None:
            raise InputError("A game's goal must be 'capture', with a radius and no risk.")

    @property
    def domain(self) -> Domain:
        """The joint states, in the box that holds both safe sets."""
        named = list(zip(ROLES, self.plants, strict=True))
        boxes = [plant.safe.bounds for plant in self.plants]
        return Domain(
            safe=Box(np.concatenate([box.low for box in boxes]), np.concatenate([box.high for box in boxes])),
            states=[f"{role}.{name}" for role, plant in named for name in plant.states],
            periodic=[f"{role}.{name}" for role, plant in named for name in plant.periodic],
        )

    def split(self, states: np.ndarray) -> list[np.ndarray]:
        """The pursuer's and the evader's parts of joint states."""
        return np.split(states, [self.plants[0].dimension], axis=-1)

    def grids(self, joint: Grid) -> list[Grid]:
        return [plant.grid(cells) for plant, cells in zip(self.plants, self.split(np.array(joint.cells)), strict=True)]

    def distance(self, states: np.ndarray) -> np.ndarray:
        first, second = zip(*self.positions, strict=True)
        return np.linalg.norm(states[..., first] - states[..., second], axis=-1)

    def _position(self, player: Player, plant: Plant, role: str) -> list[int]:
        names = player.position or self.pursuer.position or self.evader.position
        if not names:
            first, second = ([name for name in other.states if name not in other.periodic] for other in self.plants)
            names = [name for name in first if name in second]
            if not names and len(first) == len(second):
                names = first if role == ROLES[0] else second
            if len(names) < min(len(first), len(second)):
                raise InputError(
                    f"On which of {first} and {second} is capture measured? Give each player a `position`."
                )
        for name in names:
            if name not in plant.states:
                raise InputError(f"{role}.position names {name!r}, which is no state. {suggestion(name, plant.states)}")
            if name in plant.periodic or list(names).count(name) > 1:
                raise InputError(f"{role}.position must name each state once, and no periodic one. Remove {name!r}.")
        return [list(plant.states).index(name) for name in names]
