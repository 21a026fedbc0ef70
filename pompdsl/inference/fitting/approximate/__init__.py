"""Estimators that stand something cheaper in for the likelihood. They share a simulator and an optimiser."""
