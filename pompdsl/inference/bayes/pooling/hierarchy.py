"""The prior of a panel, for all its units at once."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.panel_space import PanelSpace, hyperparameters
from pompdsl.inference.core.space import Space


@dataclass(frozen=True)
class _Alike:
    """Units that differ only in their values. Arrays have an entry or a row for each."""

    rows: list[int]
    places: np.ndarray
    space: Space
    prior: Prior
    values: dict[str, np.ndarray]


class Hierarchy:
    """Positions are in a `reduced` space, with any leading axes.

    `slots` has a row for each unit with the places of its own coordinates, of which only the `real` ones count.
    `hyper` lists the shared coordinates that only priors use, and `felt` the other shared ones.
    """

    def __init__(self, space: PanelSpace) -> None:
        self.space, units = space, list(space.units.values())
        unfelt = np.isin(space.shared.names, hyperparameters(space.system.resolved))
        self.hyper, self.felt = np.flatnonzero(unfelt), np.flatnonzero(~unfelt)
        own = [places[space.own(label)] for label, places in space.places.items()]
        self.real = np.arange(max(map(len, own))) < np.array([len(places) for places in own])[:, None]
        self.slots = np.zeros(self.real.shape, int)
        self.slots[self.real] = np.concatenate(own)

        kinds: dict[object, list[int]] = defaultdict(list)
        for row, unit in enumerate(units):
            boxes = tuple(map(unit.search_box, unit.parameters))
            kinds[unit.names, unit.estimated, unit.lows.tobytes(), unit.highs.tobytes(), boxes].append(row)
        places = list(space.places.values())
        self._groups = [
            _Alike(
                rows,
                np.array([places[row] for row in rows]),
                units[rows[0]],
                Prior(units[rows[0]]),
                {name: np.array([units[row].values[name] for row in rows]) for name in units[0].values},
            )
            for rows in kinds.values()
        ]

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for group in self._groups for warning in group.prior.warnings))

    @property
    def descriptions(self) -> dict[str, str]:
        panel = self.space.system
        return {
            panel.outward(name, panel.labels[row]): text
            for group in self._groups
            for name, text in group.prior.descriptions.items()
            for row in group.rows
        }

    def log_priors(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the estimation scale: of the shared coordinates, and of each unit's own given those."""
        space, own = self.space, np.zeros((*positions.shape[:-1], self.space.series))
        stretch = space.shared.log_jacobian(positions[..., : space.shared_count])
        for group in self._groups:
            local = positions[..., group.places]
            terms = group.prior.terms(group.values | group.space.to_natural(local))
            shared, nothing = stretch, np.zeros(local.shape[:-1])
            own[..., group.rows] = group.space.log_jacobian(local) - np.expand_dims(stretch, -1)
            for name, term in terms.items():
                if name in space.system.own_names:
                    own[..., group.rows] += term
                else:
                    shared = shared + (term + nothing)[..., 0]
        return np.nan_to_num(shared, nan=-np.inf, neginf=-np.inf), np.nan_to_num(
            own, nan=-np.inf, neginf=-np.inf
        )

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        shared, own = self.log_priors(positions)
        return np.asarray(shared + own.sum(axis=-1))

    def with_own(self, position: np.ndarray, own: np.ndarray) -> np.ndarray:
        """With these own coordinates, which are laid out as `slots` after any leading axes."""
        moved = np.tile(position, (*own.shape[:-2], 1))
        moved[..., self.slots[self.real]] = own[..., self.real]
        return moved

    def moved_inside(self, values: dict[str, float]) -> dict[str, float]:
        """Each value that the prior rules out is replaced by the prior's median."""
        space, labels, values = self.space, self.space.system.labels, dict(values)
        for label in labels:
            own = space.system.unit_values(values, label)
            prior = Prior(Space(space.units[label].system, own, space.units[label].fixed))
            values |= space.outward(label, prior.moved_inside(own))
        return values
