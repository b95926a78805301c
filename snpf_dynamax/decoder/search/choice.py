"""Choosing a few models to average, by how they decode held-out blocks together."""

from dataclasses import replace
from typing import NamedTuple

import jax.random as jr
import numpy as np
from tqdm import tqdm

from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.calibration import Calibration, Correction
from snpf_dynamax.decoder.designs import Design, Walls, places_of
from snpf_dynamax.decoder.encoders.maps import MAX_DIM
from snpf_dynamax.decoder.motion.paths import STYLES, Ground
from snpf_dynamax.decoder.motion.states import LearnedStates
from snpf_dynamax.decoder.places import Belief, mean_of
from snpf_dynamax.decoder.search.contenders import Contender, GraphFamily, LogLinearFamily
from snpf_dynamax.decoder.search.ladders import Selector
from snpf_dynamax.decoder.search.validation import Candidate, Columns, Misses, Validation
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.training import MAX_DENSE_COUNTS, Training

_STATES = {1: 500, 2: 1000, 3: 1500}  # by dimension; twice as many gain about 1%
_JUMP_RATE = 1e-3  # a second; more lets every burst of replay carry the estimate off
_PARTICLES = 1500  # if a particle backend is asked for: more than there are states
_IN_THE_RUNNING = 1.25  # times the best cost; no other setting closes a wider gap
_LOG_LINEAR_SHARE = 0.8  # rates that explain less of the spikes than this do not decode better
_MOST_MEMBERS = 3  # each costs a pass over the recording, and a fourth gains under 1%
_HARMLESS = 1.01  # a member may raise the held-out cost this much, as it lowers the risk
# Held-out blocks lie among those that were fitted, so they show less drift than new data will.
_WITHOUT_DRIFT = 1.03


class Choice(NamedTuple):
    """The outcome of a search, in standard units. The first model is the best alone."""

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

    validation = Validation.of(training)
    with progress_bar(None, "Choosing models", progress, " models") as bar:
        contenders = _contenders(training, validation, fixed, given, key, bar)
        members = _best_team(contenders)
        designs = [member.family.design(member.settings) for member in members]
        track = given if isinstance(given, Track) else None
        calibration, misses = _calibrate(members, designs, validation, track)
    return Choice(
        designs,
        [member.settings for member in members],
        [Candidate._of(contender.settings, *contender.misses) for contender in contenders],
        misses,
        training.guess(validation.path),
        calibration,
    )


def _contenders(
    training: Training,
    validation: Validation,
    fixed: Settings,
    given: Walls | Track | None,
    key: Key,
    bar: tqdm,
) -> list[Contender]:
    of_walls = given is not None or training.circular or fixed.jump_rate is not None
    may_be_linear = not (fixed._needs_learned_states() or of_walls)
    settings = replace(fixed, encoder="log_linear") if may_be_linear else fixed
    linear = LogLinearFamily(Selector(training, settings, None, key), validation)
    if training.dim > MAX_DIM:
        if not may_be_linear:
            raise ValueError(
                f"learned states take at most {MAX_DIM} columns of behaviour, and there are "
                f"{training.dim}; choose fewer, or leave out the settings ({fixed})"
            )
        return [linear.contender()]

    ground, walls = Ground.of(training, given), given if isinstance(given, Walls) else None
    rng = np.random.default_rng(np.asarray(jr.key_data(key)))
    families, rounds = {}, {}
    for motion in [fixed.motion] if fixed.motion else STYLES:
        base = _base_settings(fixed, motion, training.dim)
        states = LearnedStates(training, STYLES[motion], ground, int(base.num_states or 0), rng)
        families[motion] = GraphFamily(training, validation, states, base, walls)
        rounds[motion] = families[motion].first_round()
        bar.update()

    found = [contender for tried in rounds.values() for contender in tried.values()]
    least = min(_cost([contender]) for contender in found)
    for motion, tried in rounds.items():
        cost, strength = min((_cost([each]), strength) for strength, each in tried.items())
        if cost <= _IN_THE_RUNNING * least:
            found += families[motion].second_round(strength)
            bar.update()
    fits_in_memory = np.prod(training.binned.spikes.shape) <= MAX_DENSE_COUNTS
    if may_be_linear and fits_in_memory:
        if (
            families["rehearsed"].encoder.log_linear_share() > _LOG_LINEAR_SHARE
            and linear.selector.can_be_linear
        ):
            found.append(linear.contender())
    return list({contender.settings: contender for contender in found}.values())


def _base_settings(fixed: Settings, motion: str, dim: int) -> Settings:
    usual = Settings(encoder="states", motion=motion, backend="graph", jump_rate=_JUMP_RATE)
    particles = _PARTICLES if fixed.backend not in (None, "graph") else None
    usual = replace(usual, num_states=_STATES[dim], num_particles=particles)
    return replace(usual, **fixed.chosen())  # type: ignore[arg-type]


def _cost(team: list[Contender]) -> float:
    """The RMSE hangs on a few excursions, so the mean distance steadies it."""
    distances = np.linalg.norm(np.mean([member.misses.errors for member in team], axis=0), axis=1)
    risks = [_WITHOUT_DRIFT if member.settings.drift is False else 1 for member in team]
    return float(np.sqrt(np.sqrt(np.mean(distances**2)) * distances.mean()) * np.mean(risks))


def _best_team(contenders: list[Contender]) -> list[Contender]:
    """Add whichever model helps the average most (Caruana et al. 2004)."""
    team: list[Contender] = []
    while contenders and len(team) < _MOST_MEMBERS:
        costs = [_cost([*team, contender]) for contender in contenders]
        best = contenders[int(np.argmin(costs))]
        if team and min(costs) > _HARMLESS * _cost(team):
            break
        team.append(best)
        contenders = [contender for contender in contenders if contender is not best]
    return team


def _calibrate(
    team: list[Contender], designs: list[Design], validation: Validation, track: Track | None
) -> tuple[Calibration, Misses]:
    """The corrections for the team's average, and its causal misses once they are applied."""
    rehearsals = [member.family.rehearse(member.settings) for member in team]
    dim = validation.path.shape[1]
    prior = np.mean([design.prior_variances(dim) for design in designs], axis=0)
    places = places_of(designs, dim, validation.circular, track) if dim <= MAX_DIM else None

    def correct(beliefs: list[Belief]) -> tuple[Correction, Misses]:
        means, offsets = mean_of([belief.means for belief in beliefs], validation.circular)
        variances = np.mean([belief.variances for belief in beliefs] + offsets**2, axis=0)
        errors = validation.errors(means)
        correction = Correction.fitted(errors, variances, prior)
        if places is not None:
            mass = np.mean([places.mass(belief) for belief in beliefs], axis=0)
            correction = correction.with_regions(mass, places.nearest(validation.path))
        return correction, Misses(errors, correction.variances(variances))

    causal, misses = correct([rehearsal.causal for rehearsal in rehearsals])
    smoothed, _ = correct([rehearsal.smoothed for rehearsal in rehearsals])
    informations = [np.asarray(x.information) for x in rehearsals if x.information is not None]
    return Calibration(causal, smoothed, informations[0] if informations else None), misses
