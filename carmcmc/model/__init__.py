"""What is believed and what was seen: priors, effects and sources."""
