"""TensorFlow Probability distributions of the state, where TFP has none that fits."""
