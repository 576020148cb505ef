"""From an estimator's model to a step: metrics, step rules, and `Update`, which joins them."""
