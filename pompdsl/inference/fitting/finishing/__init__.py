"""The last stage of a search, for any noisy objective. It knows no model."""
