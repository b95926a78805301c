"""Choosing a few models to average, by how they decode held-out blocks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from snpf_dynamax.core.keys import numpy_generator
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.calibration import (
    CAUSAL_MARGIN,
    SMOOTHED_MARGIN,
    Calibration,
    Correction,
    Margin,
)
from snpf_dynamax.decoder.designs import Design, Walls, places_of
from snpf_dynamax.decoder.encoders.maps import MAX_DIM
from snpf_dynamax.decoder.motion.paths import STYLES, Ground
from snpf_dynamax.decoder.motion.states import LearnedStates
from snpf_dynamax.decoder.places import Belief
from snpf_dynamax.decoder.search.contenders import Contender, Family, GraphFamily, LogLinearFamily
from snpf_dynamax.decoder.search.ladders import Selector
from snpf_dynamax.decoder.search.validation import Candidate, Columns, Misses, Validation
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.team import average, mean_of
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.training import MAX_DENSE_COUNTS, Training

_STATES = {1: 300, 2: 450, 3: 900}  # by dimension; twice as many gained nothing on place cells
# Where states are this coarse beside the error, they limit it, and so many times more are tried.
_TOO_COARSE, _FINER = 0.5, 4
_JUMP_RATE = 1e-4  # a second; more lets every burst of replay carry the estimate off
_PARTICLES = 1500  # if a particle backend is asked for: several for each state
_IN_THE_RUNNING = 1.2  # times the best cost; a model that is further behind spoils the average
# Held-out blocks lie among the fitted ones, so they favour more trust in the spikes than new data
# bear out. Each member trusts them as little as it can at this multiple of its family's best cost.
_FIRST_MEMBER_SLACK, _LATER_MEMBER_SLACK = 1.02, 1.15
_LOG_LINEAR_SHARE = 0.8  # rates that explain less of the spikes than this do not decode better


class Choice(NamedTuple):
    """The outcome of a search, in standard units. The first model is the one to use alone."""

    designs: list[Design]
    settings: list[Settings]
    candidates: list[Candidate]
    misses: Misses
    guesses: Columns
    """The errors of always guessing the mean, in the same bins."""
    calibration: Calibration | None = None


def choose(
    training: Training, fixed: Settings, given: Walls | Track | None, key: Key, progress: bool
) -> Choice:
    """Search among the models that ``fixed`` allows."""
    if fixed._needs_continuous_states():
        if isinstance(given, Track):
            raise ValueError(f"a Track gives learned states, which do not go with {fixed}")
        selector = Selector(training, fixed, given, key)
        settings = selector.choose(progress)
        misses, path = selector.best_held_out
        candidates = list(selector.tried.values())
        return Choice(
            [selector.design(settings)], [settings], candidates, misses, training.guess(path)
        )

    rng = numpy_generator(key)
    with progress_bar(None, "Choosing models", progress, " models") as bar:
        entries = _Entries(training, fixed, given, key, rng, bar)
        validation = Validation.of(training)
        families = entries.of_each_family(validation)
        tried = [contender for family in families for contender in family]
        if is_soft := training.binned.is_soft:
            # With few electrodes, a few excursions decide the costs, so the median picks the lead.
            families.sort(key=lambda family: min(each.median_error for each in family))
        members = _team(families, keeps_first=is_soft)
        if fixed.num_states is None and _is_limited_by_states(members[0]):
            validation = Validation.of(training, _FINER)
            families = entries.finer(members, validation)
            tried += [contender for family in families for contender in family]
            members = _team(families)
        designs = [member.family.design(member.settings) for member in members]
        track = given if isinstance(given, Track) else None
        calibration, misses = _calibrate(members, designs, validation, track)
    by_settings = {each.settings: Candidate._of(each.settings, *each.misses) for each in tried}
    return Choice(
        designs,
        [member.settings for member in members],
        list(by_settings.values()),
        misses,
        training.guess(validation.path),
        calibration,
    )


@dataclass(frozen=True)
class _Entries:
    """Fits the families of models that ``fixed`` allows, and tries each."""

    training: Training
    fixed: Settings
    given: Walls | Track | None
    key: Key
    rng: np.random.Generator
    bar: tqdm

    def of_each_family(self, validation: Validation) -> list[list[Contender]]:
        """The safest family comes first."""
        training, fixed = self.training, self.fixed
        has_walls = self.given is not None or training.circular or fixed.jump_rate is not None
        may_be_linear = not (fixed._needs_learned_states() or has_walls)
        if training.dim > MAX_DIM:
            if not may_be_linear:
                raise ValueError(
                    f"learned states take at most {MAX_DIM} columns of behaviour, and there are "
                    f"{training.dim}; choose fewer, or leave out the settings ({fixed})"
                )
            return [self._tried(self._linear(validation))]
        count = fixed.num_states or _STATES[training.dim]
        motions = [fixed.motion] if fixed.motion else list(STYLES)
        graphs = [self._graph(motion, count, validation) for motion in motions]
        found = [self._tried(family) for family in graphs]
        fits_in_memory = np.prod(training.binned.spikes.shape) <= MAX_DENSE_COUNTS
        if may_be_linear and fits_in_memory:
            is_promising = graphs[-1].encoder.log_linear_share() > _LOG_LINEAR_SHARE
            if is_promising and (linear := self._linear(validation)).selector.can_be_linear:
                found.append(self._tried(linear))
        return found

    def finer(self, members: list[Contender], validation: Validation) -> list[list[Contender]]:
        """The first member's family with more states, and any log-linear one on the same spans."""
        first = members[0].settings
        count = _FINER * _STATES[self.training.dim]
        found = [self._tried(self._graph(str(first.motion), count, validation))]
        for family in (member.family for member in members):
            if isinstance(family, LogLinearFamily):
                found.append(self._tried(replace(family, validation=validation)))
        return found

    def _tried(self, family: Family) -> list[Contender]:
        contenders = family.contenders()
        self.bar.update(len(contenders))
        return contenders

    def _linear(self, validation: Validation) -> LogLinearFamily:
        settings = replace(self.fixed, encoder="log_linear")
        return LogLinearFamily(Selector(self.training, settings, None, self.key), validation)

    def _graph(self, motion: str, count: int, validation: Validation) -> GraphFamily:
        training, given = self.training, self.given
        usual = Settings(
            encoder="states",
            motion=motion,
            dispersion=True,
            jump_rate=_JUMP_RATE,
            backend="graph",
            num_particles=None if self.fixed.backend in (None, "graph") else _PARTICLES,
            num_states=count,
            drift=True,
            shared_gain=True,
        )
        base = replace(usual, **self.fixed.chosen())  # type: ignore[arg-type]
        states = LearnedStates(
            training, STYLES[motion], Ground.of(training, given), count, self.rng
        )
        walls = given if isinstance(given, Walls) else None
        return GraphFamily(training, validation, states, base, walls)


def _team(families: list[list[Contender]], keeps_first: bool = False) -> list[Contender]:
    """One model from each family that is in the running."""
    bests = [min(contender.cost for contender in family) for family in families]
    team: list[Contender] = []
    for family, best in zip(families, bests, strict=True):
        if best <= _IN_THE_RUNNING * min(bests) or (keeps_first and not team):
            slack = _LATER_MEMBER_SLACK if team else _FIRST_MEMBER_SLACK
            team.append(next(each for each in family if each.cost <= slack * best))
    return team


def _is_limited_by_states(member: Contender) -> bool:
    family = member.family
    return isinstance(family, GraphFamily) and family.states.coarseness > _TOO_COARSE * member.cost


def _calibrate(
    team: list[Contender], designs: list[Design], validation: Validation, track: Track | None
) -> tuple[Calibration, Misses]:
    """The corrections for the team's average, and its causal misses once they are applied."""
    rehearsals = [member.family.rehearse(member.settings) for member in team]
    dim = validation.path.shape[1]
    prior = average([design.prior_variances(dim) for design in designs])
    places = places_of(designs, dim, validation.circular, track) if dim <= MAX_DIM else None

    def correct(beliefs: list[Belief], margin: Margin) -> tuple[Correction, Misses]:
        margin = margin.for_drift(rehearsals[0].drift)
        means, offsets = mean_of([belief.means for belief in beliefs], validation.circular)
        variances = average(np.array([belief.variances for belief in beliefs]) + offsets**2)
        errors = validation.errors(means)
        correction = Correction.fitted(errors, variances, prior, margin)
        if places is not None:
            mass = average([places.mass(belief) for belief in beliefs])
            correction = correction.with_regions(mass, places.nearest(validation.path), margin)
        return correction, Misses(errors, correction.variances(variances))

    causal, misses = correct([rehearsal.causal for rehearsal in rehearsals], CAUSAL_MARGIN)
    smoothed, _ = correct([rehearsal.smoothed for rehearsal in rehearsals], SMOOTHED_MARGIN)
    return Calibration(causal, smoothed), misses
