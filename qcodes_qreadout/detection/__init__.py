"""From records to likelihoods and decisions."""
