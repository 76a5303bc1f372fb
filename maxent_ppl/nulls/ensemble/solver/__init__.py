"""From a network and its trials to an `Ensemble`."""
