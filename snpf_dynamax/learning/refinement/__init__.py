"""Rate maps refined with the spikes, as what neurons code may stray from the tracked place."""
