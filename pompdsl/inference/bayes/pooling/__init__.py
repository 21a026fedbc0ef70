"""The posterior of a panel, whose units may be pooled through their priors."""
