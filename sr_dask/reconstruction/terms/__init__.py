"""The priors, data terms and minimisers that only the papers' methods and the baselines use."""
