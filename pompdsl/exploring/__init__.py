"""A local page on which to try a model: sliders, simulations over the data, the likelihood and a fit."""
