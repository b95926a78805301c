"""Fitting params: supervised, by likelihood ascent offline and online, by EM, and by MCMC."""
