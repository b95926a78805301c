import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from support import BACKENDS, KEY, approx, changed, only, simulated, three_fields

import snpf_dynamax as sd

PRIORS = {"emissions.peak_rates": dist.LogNormal(2.0, 0.5)}
QUIET = {"priors": PRIORS, "progress": False, "key": KEY}


@pytest.mark.parametrize("route", ["states", "grid", "pmmh"])
def test_each_route_matches_the_posterior_on_a_grid(route, tmp_path):
    (model, params, props), (states, counts) = three_fields(), simulated()
    peaks = np.exp(np.linspace(0.5, 3.5, 40))
    if route == "states":
        shapes = 0.01 * np.exp(-((states - [-1, 0, 1]) ** 2) / 2)
        values = [stats.poisson.logpmf(counts, peak * shapes).sum() for peak in peaks]
    else:
        at = [changed(params, "emissions", peak_rates=peak) for peak in peaks]
        values = [model.marginal_log_prob(p, counts, backend=BACKENDS["grid"]) for p in at]
    weights = np.exp(np.array(values) - np.max(values)) * stats.norm.pdf(np.log(peaks), 2, 0.5)
    mean = np.average(peaks, weights=weights)
    sd_exact = np.sqrt(np.average((peaks - mean) ** 2, weights=weights))
    options = {
        "states": {"states": states},
        "grid": {"backend": sd.GridFilter(81, (-4, 4)), "num_warmup": 100, "num_samples": 300},
        "pmmh": {"backend": sd.BPF(32), "num_samples": 1500},
    }[route]
    check = sd.bayes.check_params(model, params, only(props, *PRIORS), counts, **options, **QUIET)
    (row,) = check.rows
    assert row.r_hat < 1.05
    assert row.mean == approx(mean, abs=0.25 * sd_exact)
    assert row.sd == approx(sd_exact, rel=0.2)
    assert check.verdict == "agrees"
    shifted = changed(params, "emissions", peak_rates=30.0)
    assert sd.bayes.judge(shifted, check.chains).verdict == "disagrees"
    assert check.to_arviz().posterior["emissions.peak_rates"].shape[0] == 2
    sd.plotting.save(sd.plotting.plot_parameter_check(check), tmp_path / "check.png")


@pytest.mark.parametrize("offsets", [(0, 5), (0,)])
def test_chains_that_have_not_converged_are_inconclusive(offsets):
    draws = 10 + np.random.default_rng(0).normal(size=(len(offsets), 500)) + np.c_[list(offsets)]
    check = sd.bayes.judge(three_fields()[1], sd.bayes.Chains({"emissions.peak_rates": draws}))
    assert check.verdict == "inconclusive"


def test_the_model_drops_into_a_users_numpyro_model():
    (model, params, props), (states, counts) = three_fields(), simulated()

    def users_model():
        level = numpyro.sample("level", dist.Normal())
        priors = {"dynamics.tau": dist.LogNormal(level, 1.0)}
        drawn = sd.bayes.sample_params(params, only(props, "dynamics.tau"), priors)
        sd.bayes.observe(model, drawn, counts, states=states)

    found, _ = log_density(users_model, (), {}, {"level": 0.0, "dynamics.tau": params.dynamics.tau})
    expected = model.log_prob(params, states, counts) + 2 * stats.norm.logpdf(0)
    assert found == approx(expected, abs=1e-2)


def test_predictive_checks_tell_a_good_posterior_from_a_bad_prior():
    (model, params, props), counts = three_fields(), simulated(600)[1]
    arguments = model, params, only(props, *PRIORS), counts
    good = sd.bayes.Chains({"emissions.peak_rates": np.full((2, 5), 10.0)})
    assert sd.bayes.predictive_check(*arguments, chains=good).p_values["rate"].min() > 0.02
    bad = sd.bayes.predictive_check(
        *arguments, priors={"emissions.peak_rates": dist.LogNormal(6, 0.1)}
    )
    assert bad.p_values["rate"].max() < 0.05
    assert "fano" in str(bad)


def test_a_tight_prior_shows_in_the_comparison():
    (model, params, props), (states, counts) = three_fields(), simulated()
    alternatives = {"default": None, "tight": {"emissions.peak_rates": dist.LogNormal(4.0, 0.01)}}
    options = {"states": states, "progress": False, "num_chains": 1, "num_samples": 100}
    found = sd.bayes.compare_priors(
        model, params, only(props, *PRIORS), counts, alternatives, **options
    )
    assert found.largest_shift > 5
    assert "tight" in str(found)


def test_unsound_requests_are_refused():
    (model, params, props), counts = three_fields(), simulated()[1]
    with pytest.raises(ValueError, match="biased"):
        sd.bayes.run_mcmc(model, params, props, counts, backend=sd.EKSPF(10))
    with pytest.raises(ValueError, match="frozen or no leaf"):
        sd.bayes.run_mcmc(model, params, props, counts, priors={"centers": dist.Normal()})
