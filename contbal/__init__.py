"""Effects of continuous treatments, by optimal balancing weights."""
