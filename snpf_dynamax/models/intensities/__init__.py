"""Each neuron's firing rate, as a function of the state."""
