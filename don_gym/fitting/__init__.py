"""The one fitter: it prepares data, selects and trains a model, and judges it."""
