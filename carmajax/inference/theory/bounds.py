"""The Cramér-Rao bounds of a study's design, worked out when they are first asked for."""

import dataclasses
from collections.abc import Collection
from functools import cached_property

import numpy as np

from carmajax.data.observations import Observations
from carmajax.data.traced import design_series
from carmajax.inference import rank
from carmajax.inference.theory.identification import identify
from carmajax.inference.theory.information import row_information, total_information
from carmajax.models.base import Model, system_of


@dataclasses.dataclass(frozen=True, eq=False)
class CramerRao:
    model: Model
    design: Observations

    def at(self, truth: dict[str, float]) -> "CramerRao":
        """The same design with these values, which may be the model's mirror image."""
        current = np.asarray(self.model.params)
        values = np.array([truth.get(name, x) for name, x in zip(self.model.param_names, current)])
        same = np.array_equal(values, current)
        return self if same else CramerRao(self.model.with_params(values), self.design)

    @property
    def _on_stationary_path(self) -> bool:
        system = system_of(self.model)
        is_plain = self.design.has_points and self.design.regressors is None
        return is_plain and system.flat is None and system.delays is None

    @cached_property
    def information(self) -> np.ndarray | str:
        """Fisher's information in one data set, or the reason why it has none."""
        data = self.design
        try:
            if not self._on_stationary_path:
                return np.asarray(total_information(self.model, data.series()))
            if data.step is None or data.errors.ndim == 2:
                errors = np.broadcast_to(data.errors, data.values.shape)
                design = design_series(system_of(self.model), None, data.times, errors)
                return np.asarray(total_information(self.model, design))
            each = row_information(self.model, data.step, data.errors)[0]
        except ValueError as error:
            return str(error)
        return len(data.times) * np.asarray(each)

    def bounds(self, free: Collection[str]) -> tuple[dict[str, float], list[str]]:
        """The Cramér-Rao standard deviations that exist, and why the model is not identified."""
        if (system := system_of(self.model)).unit_roots or system.has_extras:
            return {}, []
        if isinstance(self.information, str):
            return {}, [self.information]
        all_names = self.model.param_names
        names, used = [x for x in all_names if x in free], [x in free for x in all_names]
        if not names:
            return {}, []
        information = self.information[np.ix_(used, used)]
        unit = rank.unit_scales(information.diagonal())
        values, directions = rank.principal(information, unit)
        null = directions[:, values <= rank.SINGULAR] * unit[:, None]
        lost = {x for x, share in zip(names, (null**2).sum(1)) if share > rank.INVOLVED**2}
        problems = []
        if (
            self._on_stationary_path
            and self.design.step is not None
            and len(names) == len(all_names)
        ):
            identification = identify(self.model, self.design.step)
            problems, lost = list(identification.problems), lost | set(identification.undetermined)
        if lost and not problems:
            problems = [f"the information about {', '.join(sorted(lost))} is singular"]
        deviations = np.sqrt(rank.pseudo_inverse(information).diagonal())
        return {x: sd for x, sd in zip(names, deviations) if x not in lost}, problems
