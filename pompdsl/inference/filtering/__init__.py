"""Simulation, and the likelihood at one point: particle and Kalman filters."""
