"""What `wade(...).evaluate_weights(alpha)` returns."""
